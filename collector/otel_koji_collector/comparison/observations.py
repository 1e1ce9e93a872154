"""A run as the few numbers that are compared, read alike from a file's run and a stored row."""

from typing import Any, NamedTuple

import msgspec
from msgspec import Struct

from otel_koji.dialects.facts import MAX_COUNT
from otel_koji.runs.model import Caller, Run, Totals
from otel_koji.store import RunFilter, RunRow, Store
from otel_koji.store.records.rows import pack_stages
from otel_koji_collector.quantities import parse_moment

NEWEST = 500  # runs a side, from a store


class Sample(NamedTuple):
    """None is unknown. Work that failed counts toward `failures` alone: it was cut short."""

    latency: float | None
    tokens: float | None
    cost: float | None
    failures: int


# By stage, and under None for the whole run. Empty while the run is open.
Observation = dict[str | None, Sample]

_FAILED = Sample(None, None, None, 1)


class _Usage(Struct, gc=False):
    """The keys of a stage's summary that matter here. An application may have set any of them."""

    llm_calls: Any = None
    embedding_calls: Any = None
    prompt_tokens: Any = None
    completion_tokens: Any = None
    embedding_tokens: Any = None
    cost_usd: Any = None
    cost_partial: Any = None


class _Stage(Struct, array_like=True, gc=False):
    """A stage as the store packs it."""

    name: str
    order: int
    status: str
    start_ms: int | None
    end_ms: int | None
    usage: _Usage


_NO_USAGE = _Usage()
_decode = msgspec.json.Decoder(list[_Stage]).decode


def of_run(run: Run) -> Observation:
    return _observe(run, pack_stages(run.stages), run.totals)


def newest(
    store: Store, caller: Caller | None, chosen: RunFilter
) -> tuple[list[Observation], bool]:
    """The newest finished runs that match, and whether older ones were left out."""
    rows, more = store.page(caller, chosen, NEWEST)
    observed = (_observe(row, row.stages, row) for row in rows)
    return [run for run in observed if run], more is not None


def parse_range(text: str) -> tuple[int | None, int | None]:
    """`SINCE..UNTIL`, where either end may be left out."""
    start, dots, end = text.partition("..")
    if not dots:
        raise ValueError(f"{text!r} is not a range such as 2h..1h, 1h.. or 2026-04-01..2026-04-08")
    since, until = (parse_moment(side) if side.strip() else None for side in (start, end))
    if since is not None and until is not None and since >= until:
        raise ValueError(f"the range {text!r} ends before it starts")
    return since, until


def _observe(trace: Run | RunRow, packed_stages: str, totals: Totals | RunRow) -> Observation:
    if trace.status == "running":
        return {}
    observed: Observation = {
        None: _FAILED if trace.status == "failed" else _sample(trace.duration_ms, totals)
    }
    for stage in _decode(packed_stages):
        if stage.status == "failed":
            observed[stage.name] = _FAILED
        elif stage.status == "complete":
            duration_ms = (stage.end_ms or 0) - (stage.start_ms or 0)
            idle = stage.usage == _NO_USAGE
            sample = Sample(duration_ms, 0, 0, 0) if idle else _sample(duration_ms, stage.usage)
            earlier = observed.get(stage.name)
            observed[stage.name] = _summed(earlier, sample) if earlier else sample
    return observed


def _sample(duration_ms: int | None, usage: _Usage | Totals | RunRow) -> Sample:
    sides = usage.prompt_tokens, usage.completion_tokens, usage.embedding_tokens
    counts = [count for count in sides if count is not None and _is_amount(count)]
    called = counts or usage.llm_calls or getattr(usage, "embedding_calls", None)
    # No call is a true zero; a call that reported nothing is unknown.
    unreported = None if called else 0
    cost = usage.cost_usd if _is_amount(usage.cost_usd) else unreported
    tokens = sum(counts) if counts else unreported
    return Sample(duration_ms, tokens, None if usage.cost_partial else cost, 0)


def _is_amount(value: Any) -> bool:
    return type(value) in (int, float) and 0 <= value <= MAX_COUNT


def _summed(first: Sample, second: Sample) -> Sample:
    """A stage that repeats is one sample, so that a loop with more turns shows as growth."""
    pairs = zip(first[:3], second[:3], strict=True)
    latency, tokens, cost = (None if a is None or b is None else a + b for a, b in pairs)
    return Sample(latency, tokens, cost, first.failures | second.failures)
