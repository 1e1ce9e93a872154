"""Keep sums and latency histograms by minute, hour and day, so statistics never scan runs.

Ingest only appends a delta. Folding it in happens later, in bulk and in one process at a time,
which is also where a call that two runs recorded is found and taken out of the totals once.
"""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import accumulate, groupby
from operator import add, itemgetter
from typing import Any

import msgspec
from msgspec import Struct

from otel_koji.dialects.facts import EMBEDDING
from otel_koji.runs.model import Run, Totals
from otel_koji.store.engines.database import Session
from otel_koji.store.records.copies import elect
from otel_koji.store.records.rows import CallRow, RunRow

MINUTE_MS = 60_000
WIDTHS = (1440, 60, 1)  # minutes
SUMS = (
    "count",
    "errors",
    "total_ms",
    "calls",
    "llm_calls",
    "prompt_tokens",
    "completion_tokens",
    "cache_read_tokens",
    "cache_write_tokens",
    "embedding_tokens",
    "total_tokens",
    "priced",
    "unpriced",
    "cost_usd",
    "estimated",
    "energy_kwh_min",
    "energy_kwh_max",
    "carbon_kgco2eq_min",
    "carbon_kgco2eq_max",
)
_TIMED = 3  # the sums before the usage ones
_KEY = ("tenant", "dimension", "agent_id", "width", "start", "app", "name")

# Durations below this have a bin each; above it bins are 2% wide, so a middle is within 1%.
_EXACT_MS = 50
_GROWTH = math.log(1.02)
_DELTAS_A_FOLD = 64

Usage = tuple[float, ...]


class Bucket:
    __slots__ = ("histogram", "timed", "usage")

    def __init__(self) -> None:
        self.timed: list[float] = [0] * _TIMED
        self.usage: Usage = (0,) * (len(SUMS) - _TIMED)
        self.histogram: dict[int, int] = defaultdict(int)

    def time(self, sign: int, duration_ms: int | None, failed: int) -> None:
        timed = self.timed
        timed[0] += sign
        timed[1] += sign * failed
        if duration_ms is not None:
            timed[2] += sign * duration_ms
            self.histogram[_bin(duration_ms)] += sign

    def use(self, usage: Iterable[float]) -> None:
        self.usage = tuple(map(add, self.usage, usage))

    def absorb(self, other: "Bucket") -> None:
        self._add(other.sums, other.histogram.items())

    def absorb_row(self, sums: Sequence[float], histogram: str | None) -> None:
        numbers = iter(msgspec.json.decode(f"[{histogram or ''}]"))
        self._add(sums, zip(numbers, numbers, strict=True))

    def _add(self, sums: Sequence[float], bins: Iterable[tuple[int, int]]) -> None:
        self.timed = list(map(add, self.timed, sums))
        self.use(sums[_TIMED:])
        histogram = self.histogram
        for index, count in bins:
            histogram[index] += count

    @property
    def sums(self) -> tuple[float, ...]:
        return (*self.timed, *self.usage)

    @property
    def is_empty(self) -> bool:
        return not self.timed[0] and not self.usage[0]

    def percentiles(self, *fractions: float) -> list[float | None]:
        """By nearest rank."""
        bins = sorted(self.histogram)
        ranks = list(accumulate(map(self.histogram.__getitem__, bins)))
        if not ranks or ranks[-1] <= 0:
            return [None] * len(fractions)
        wanted = (math.ceil(round(fraction * ranks[-1], 9)) for fraction in fractions)
        return [_middle(bins[bisect_left(ranks, rank)]) for rank in wanted]


def _bin(duration_ms: int) -> int:
    if duration_ms < _EXACT_MS:
        return duration_ms
    return _EXACT_MS + int(math.log(duration_ms / _EXACT_MS) / _GROWTH)


def _middle(index: int) -> float:
    if index < _EXACT_MS:
        return index
    return round(_EXACT_MS * math.exp((index - _EXACT_MS + 0.5) * _GROWTH), 1)


def sample_of(run: Run) -> bytes:
    """Each stage that ran: its name, duration, failure, and any usage stated without a call."""
    return msgspec.msgpack.encode(
        [
            (
                stage.name,
                None if stage.end_ms is None else stage.end_ms - stage.start_ms,
                stage.status == "failed",
                _stated_usage(stage.totals) if stage.totals and not stage.calls else None,
            )
            for stage in run.stages
            if stage.start_ms is not None
        ]
    )


def _stated_usage(totals: Totals) -> Usage:
    tokens = (getattr(totals, name) or 0 for name in SUMS[5:11])
    priced = int(totals.cost_usd is not None)
    energy, carbon = totals.energy_kwh, totals.carbon_kgco2eq
    impacts = (
        (1, energy.low, energy.high, carbon.low, carbon.high) if energy and carbon else (0,) * 5
    )
    return (1, totals.llm_calls, *tokens, priced, 0, totals.cost_usd or 0, *impacts)


def _call_usage(call: CallRow) -> Usage:
    chat = call.kind != EMBEDDING
    counted = call.prompt_tokens is not None or call.completion_tokens is not None
    return (
        1,
        int(chat and not call.failed),
        (chat and call.prompt_tokens) or 0,
        (chat and call.completion_tokens) or 0,
        (chat and call.cache_read_tokens) or 0,
        (chat and call.cache_write_tokens) or 0,
        (not chat and call.total_tokens) or 0,
        (chat and call.total_tokens) or 0,
        int(call.cost_usd is not None),
        int(counted and call.cost_usd is None),
        call.cost_usd or 0,
        int(call.energy_kwh_min is not None),
        call.energy_kwh_min or 0,
        call.energy_kwh_max or 0,
        call.carbon_kgco2eq_min or 0,
        call.carbon_kgco2eq_max or 0,
    )


class RunSample(Struct, array_like=True, gc=False):
    tenant: str
    app: str
    agent_id: str | None
    version: str | None
    started_ms: int
    duration_ms: int | None
    status: str
    sample: bytes


SAMPLE_COLUMNS = ", ".join(RunSample.__struct_fields__)


class Delta(Struct, array_like=True):
    """Runs and calls, each with the sign of its change."""

    runs: list[tuple[int, RunSample]] = []
    calls: list[tuple[int, CallRow]] = []

    def add(self, runs: Iterable[RunRow], calls: Iterable[CallRow], sign: int = 1) -> None:
        for r in runs:
            who = r.tenant, r.app, r.agent_id, r.version
            self.runs.append(
                (sign, RunSample(*who, r.started_ms, r.duration_ms, r.status, r.sample))
            )
        self.calls += [(sign, call) for call in calls]

    def save(self, session: Session) -> None:
        if self.runs or self.calls:
            session.insert("koji_deltas", ("samples",), [(msgspec.msgpack.encode(self),)])


_decode_delta = msgspec.msgpack.Decoder(Delta).decode

Place = tuple[str, str, str, int]  # tenant, app, agent, minute
Tally = dict[Place, dict[tuple[str, str], Bucket]]  # then by dimension and name


def tally(deltas: Iterable[Delta]) -> Tally:
    places: Tally = defaultdict(lambda: defaultdict(Bucket))
    # Summed column by column at the end, which is several times faster than call by call.
    usages: dict[tuple[Place, str | None, str | None], list[Usage]] = defaultdict(list)
    for delta in deltas:
        for sign, run in delta.runs:
            place = run.tenant, run.app, run.agent_id or "", run.started_ms // MINUTE_MS
            buckets = places[place]
            buckets["run", ""].time(sign, run.duration_ms, run.status == "failed")
            if run.version:
                buckets["version", run.version].time(sign, None, run.status == "failed")
            for name, duration_ms, failed, stated in msgspec.msgpack.decode(run.sample):
                buckets["stage", name].time(sign, duration_ms, failed)
                if stated:
                    usages[place, name, None].append(_signed(sign, stated))
        for sign, call in delta.calls:
            if call.duplicate:
                continue
            place = call.tenant, call.app, call.agent_id, call.run_started_ms // MINUTE_MS
            model = call.model or "unknown"
            places[place]["model", model].time(sign, call.duration_ms, call.failed)
            usages[place, call.stage_name, model].append(_signed(sign, _call_usage(call)))
    for (place, stage_name, model_name), rows in usages.items():
        usage = tuple(map(sum, zip(*rows, strict=True)))
        for dimension, name in (("run", ""), ("stage", stage_name), ("model", model_name)):
            if name is not None:
                places[place][dimension, name].use(usage)
    return places


def _signed(sign: int, usage: Usage) -> Usage:
    return usage if sign > 0 else tuple(-value for value in usage)


def fold(session: Session, constant_ids: set[tuple[str, str]], skip_locked: str) -> None:
    """Fold the oldest deltas into the rollups."""
    session.exclude_others("fold")
    rows = session.run(
        "DELETE FROM koji_deltas WHERE id IN (SELECT id FROM koji_deltas ORDER BY id LIMIT ?)"
        " RETURNING samples",
        _DELTAS_A_FOLD,
    )
    deltas = [_decode_delta(samples) for (samples,) in rows]
    named = {(call.tenant, call.response_id or "") for delta in deltas for _, call in delta.calls}
    for tenant, pairs in groupby(sorted(named - constant_ids), itemgetter(0)):
        if response_ids := [response_id for _, response_id in pairs if response_id]:
            changed = elect(session, tenant, response_ids, constant_ids, skip_locked)
            deltas.append(Delta(calls=changed))

    changes: dict[tuple[Any, ...], dict[tuple[str, str], Bucket]] = defaultdict(
        lambda: defaultdict(Bucket)
    )
    for (tenant, app, agent, minute), buckets in tally(deltas).items():
        for (dimension, name), bucket in buckets.items():
            homes = [(dimension, scope, name) for scope in {agent, ""}]
            if dimension == "run":
                homes.append(("agent", "", agent))
            for home, scope, label in homes:
                for width in WIDTHS:
                    period = tenant, home, scope, width, minute - minute % width
                    changes[period][app, label].absorb(bucket)
    _store(session, changes)


def _store(session: Session, changes: dict[tuple[Any, ...], dict[tuple[str, str], Bucket]]) -> None:
    series: dict[tuple[Any, ...], list[int]] = defaultdict(list)
    for period in changes:
        series[period[:-1]].append(period[-1])
    for key, starts in series.items():
        names = {name for start in starts for _, name in changes[*key, start]}
        apps = {app for start in starts for app, _ in changes[*key, start]}
        for start, app, name, *sums, histogram in session.run(
            "DELETE FROM koji_rollups WHERE tenant = ? AND dimension = ? AND agent_id = ?"
            " AND width = ? AND start IN ? AND app IN ? AND name IN ?"
            f" RETURNING start, app, name, {', '.join(SUMS)}, histogram",
            *key,
            starts,
            list(apps),
            list(names),
        ):
            changes[*key, start][app, name].absorb_row(sums, histogram)
    rows = [
        (*period, *who, *bucket.sums, _histogram_text(bucket))
        for period, buckets in changes.items()
        for who, bucket in buckets.items()
        if not bucket.is_empty or any(bucket.histogram.values())
    ]
    session.insert("koji_rollups", (*_KEY, *SUMS, "histogram"), rows)


def _histogram_text(bucket: Bucket) -> str:
    numbers = [number for pair in bucket.histogram.items() if pair[1] for number in pair]
    return msgspec.json.encode(numbers or [0, 0])[1:-1].decode()
