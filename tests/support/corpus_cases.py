"""The recordings in tests/corpus: real instrumentation over a mock model API."""

import json
from pathlib import Path

from otel_koji import core
from otel_koji.settings import Settings
from otel_koji.spans import otlp_json, otlp_proto

CORPUS = Path(__file__).parent.parent / "corpus"
CASES = sorted(path.parent.name for path in CORPUS.glob("*/truth.json"))


def bodies(case):
    """The request bodies of a case, in arrival order."""
    return sorted((CORPUS / case).glob("0*"))


def truth(case):
    """The true totals, less what the spans cannot carry."""
    known = json.loads((CORPUS / case / "truth.json").read_text())
    return known | known.get("recoverable", {})


def spans(case):
    decoders = {".pb": otlp_proto.decode, ".json": otlp_json.decode}
    return [s for path in bodies(case) for s in decoders[path.suffix](path.read_bytes()).spans]


def runs_of(spans, **settings):
    """Spans of any number of traces to their runs, by the same two steps as every host."""
    chosen = Settings.load(**settings)
    traces = {}
    for span in core.screen(spans, chosen):
        traces.setdefault(span.trace_id, []).append(span)
    return [run for trace in traces.values() for run in core.derive(trace, chosen)]
