"""The two steps that every host takes, so that the same spans give the same rows everywhere."""

import logging
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import replace

from otel_koji.dialects.labels import read_labels
from otel_koji.dialects.sessions import in_its_session
from otel_koji.enrich import energy, screening, totals
from otel_koji.runs.assembly import Rules, assemble
from otel_koji.runs.model import Run, Stage
from otel_koji.runs.tree import has_failed_root
from otel_koji.settings import Settings
from otel_koji.spans.record import Span

# The version of the rules that derive rows. Raise it when the same spans give other rows, so that
# stores derive theirs again.
RULES = 3


def screen(spans: Iterable[Span], settings: Settings, tenant: str | None = "") -> list[Span]:
    """Step one, once for each span: find its session, flag PII, and mask or drop content.

    What the scan learns of repeated text serves only `tenant`; with None, it is forgotten.
    """
    placed = map(in_its_session, spans)
    keys = settings.labels, settings.stage_keys
    return screening.screen(placed, settings.detector, settings.content, keys, tenant)


def _log_enricher_error(error: Exception) -> None:
    logging.getLogger("otel_koji").warning("could not price or weigh a call: %r", error)


def derive(
    spans: Iterable[Span],
    settings: Settings,
    *,
    closed: bool = True,
    costs: Mapping[str, float | None] | None = None,
    taken: Container[str] = (),
    on_error: Callable[[Exception], None] = _log_enricher_error,
) -> list[Run]:
    """Step two, which may be repeated: turn the screened spans of one trace into its runs.

    While `closed` is False, a run without its root is `running`. `costs`, by `Call.uid`, are
    prices already fixed, so that a store reads back what it charged.
    `taken` has the root ids of earlier runs of the trace whose spans are not among these.
    """
    rules = Rules(settings.long_ids, settings.all_traces, settings.run_at, settings.stage_keys)
    runs = assemble(list(spans), rules, closed=closed, taken=taken)
    for run in runs:
        run.labels = read_labels(
            run.spans if settings.labels else [run.nodes[0].span], settings.labels
        )
        for call in run.calls:
            for enrich in (settings.prices.price, energy.estimate):
                try:
                    enrich(call)
                except Exception as error:  # a run without a figure is better than no run
                    on_error(error)
            if costs:
                call.cost_usd = costs.get(call.uid, call.cost_usd)
        totals.roll_up(run)
        if settings.capture:
            for stage in run.stages:
                if stage.calls:
                    stage.summary.setdefault("raw_prompt_key", raw_key(run, stage, "prompt"))
                    stage.summary.setdefault("raw_response_key", raw_key(run, stage, "response"))
    return runs


def early_failure(spans: Sequence[Span], settings: Settings) -> Run | None:
    """Return a run for a trace that failed before it could make one, or None."""
    runs = derive(spans, replace(settings, all_traces=True)) if has_failed_root(spans) else []
    return next((run for run in runs if run.status == "failed"), None)


def raw_key(run: Run, stage: Stage, side: str) -> str:
    """Return the key under which a stage's raw text is captured. It is a safe relative path."""
    name = "".join(c if c.isascii() and (c.isalnum() or c in "_-") else "_" for c in stage.name)
    return f"traces/{run.trace_id}/stage-{stage.order:02}-{name[:64]}-{side}.jsonl"
