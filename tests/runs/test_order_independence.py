"""Any order, batching or duplication of a run's spans, by any road, gives the same valid rows."""

import json
from contextlib import suppress
from uuid import uuid4

from hypothesis import given, settings
from hypothesis import strategies as st
from opentelemetry import trace as otel
from opentelemetry.exporter.otlp.proto.common.trace_encoder import encode_spans
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

import otel_koji
from otel_koji.formats import koji
from otel_koji.process_state import state
from otel_koji.runs.catalog import KOJI
from otel_koji.runs.model import Caller
from otel_koji.spans import otlp_json, otlp_proto
from otel_koji.store import open_store
from tests.support.corpus_cases import runs_of
from tests.support.envelopes import assert_valid
from tests.support.span_trees import llm, span, stage, trace

NAMES = st.sampled_from(KOJI[:9])
STEPS = st.lists(
    st.tuples(
        NAMES,
        st.sampled_from(["work", "work", "skip", "recover", "fail", "fail outside"]),
        st.lists(st.integers(0, 5000), max_size=3),
    ),
    max_size=6,
)


def play(steps, catalog, plan):
    with suppress(RuntimeError), otel_koji.pipeline("p", catalog=catalog, plan=plan) as run:
        for name, fate, calls in steps:
            if fate == "skip":
                run.skip(name, "configured_out")
                continue
            with suppress(KeyError), run.stage(name) as current:
                current.summary(calls=calls, nested={"é": [None, 1.5]})
                for tokens in calls:
                    with otel_koji.chain_span(), otel_koji.llm_span(model="gpt-4o") as call:
                        call.set_usage(prompt_tokens=tokens, completion_tokens=tokens // 3)
                if fate in ("recover", "fail"):
                    raise (KeyError if fate == "recover" else RuntimeError)(f"{name} broke")
            if fate == "fail outside":
                raise RuntimeError("between stages")
    return run.envelope()


def scrambled(data, items):
    """Batches of the items, shuffled, with some repeated."""
    repeats = data.draw(st.lists(st.sampled_from(items), max_size=4))
    mixed = data.draw(st.permutations([*items, *repeats]))
    size = data.draw(st.integers(1, len(mixed)))
    return [mixed[start : start + size] for start in range(0, len(mixed), size)]


@settings(max_examples=80)
@given(STEPS, st.sampled_from([KOJI, KOJI[8::-1], None]), st.lists(NAMES, unique=True), st.data())
def test_a_pipeline_gives_one_envelope_by_every_road(tmp_path, steps, catalog, plan, data):
    provider, memory, processed, exported = TracerProvider(), InMemorySpanExporter(), [], []
    provider.add_span_processor(SimpleSpanProcessor(memory))
    otel_koji.configure([processed.append], tracer_provider=provider)
    try:
        envelope = play(steps, catalog, plan)
    finally:
        state.provider = None
    spans = memory.get_finished_spans()
    provider.shutdown()
    (line,) = processed
    assert line["trace"] == envelope
    assert_valid(line)

    batches = scrambled(data, spans)
    exporter = otel_koji.KojiSpanExporter([exported.append])
    for batch in batches:
        exporter.export(batch)
    exporter.shutdown()
    assert {k: v for k, v in exported[-1].items() if k != "revision"} == line

    decoded = [otlp_proto.decode(encode_spans(b).SerializeToString()).spans for b in batches]
    as_json = [json.dumps(otlp_json.write_request(batch)) for batch in decoded]
    (run,) = runs_of([span for text in as_json for span in otlp_json.decode(text).spans])
    assert koji.rows(run) == [line]

    caller = Caller(tenant=uuid4().hex)  # every example draws the same trace id
    with open_store(str(tmp_path / "koji.db")) as store:
        for batch in decoded:
            store.add(batch, caller)
        assert [row.line for row in store.page(caller)[0]] == [line]
        assert store.stats(caller, "run")[""]["prompt_tokens"] == (run.totals.prompt_tokens or 0)
    assert not otel.get_current_span().get_span_context().is_valid


TIMES = st.tuples(st.integers(0, 50), st.integers(0, 50))
ERRORS = st.sampled_from([None, None, None, "a", "b"])
COUNTS = st.sampled_from([None, 10, 20, 30])


def branches(below):
    children = st.lists(below, max_size=3)
    plain = st.builds(
        lambda name, kind, kids, at, error: span(name, *kids, kind=kind, at=at, error=error),
        *(NAMES, st.sampled_from([None, "CHAIN", "AGENT", "TOOL"]), children, TIMES, ERRORS),
    )
    marked = st.builds(
        lambda name, kids, at, error: stage(name, *kids, at=at, error=error),
        *(NAMES, children, TIMES, ERRORS),
    )
    call = st.builds(
        lambda n, id, kids, at, error: llm(n, n, *kids, id=id, at=at, error=error),
        *(COUNTS, st.sampled_from([None, "r1", "r2"]), children, TIMES, ERRORS),
    )
    pipeline = st.builds(
        lambda kids, at, error: span(
            "p", *kids, at=at, error=error, attributes={"koji.pipeline.name": "p"}
        ),
        *(children, TIMES, ERRORS),
    )
    return plain | marked | call | pipeline


@settings(max_examples=300)
@given(st.recursive(st.just(llm()), branches, max_leaves=12), st.data())
def test_any_tree_with_any_spans_lost_gives_the_same_valid_envelopes(tree, data):
    spans = trace(tree)
    lost = data.draw(st.sets(st.integers(0, len(spans) - 1), max_size=min(2, len(spans) - 1)))
    spans = [span for index, span in enumerate(spans) if index not in lost]
    runs = runs_of(spans, all_traces=True)
    again = runs_of([span for batch in scrambled(data, spans) for span in batch], all_traces=True)

    lines = [koji.rows(run)[0] for run in runs]
    assert [koji.rows(run)[0] for run in again] == lines
    for line in lines:
        assert_valid(line)
    reported = sum(span.attributes.get("llm.token_count.prompt", 0) for span in spans)
    counted = sum(run.totals.prompt_tokens or 0 for run in runs)
    assert bool(counted) == bool(reported)
    assert counted <= reported
