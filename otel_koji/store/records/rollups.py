"""Keep sums and latency histograms by minute, hour and day, so statistics never scan runs.

Ingest only appends a delta. Folding it in happens later, in bulk and in one process at a time,
which is also where a call that two runs recorded is found and taken out of the totals once.
"""

from collections import defaultdict
from collections.abc import Iterable
from itertools import groupby, pairwise
from operator import itemgetter
from typing import Any

import msgspec

from otel_koji.runs.doubts import about_money
from otel_koji.store.engines.database import Session
from otel_koji.store.records import counting, search_index, spending
from otel_koji.store.records.buckets import SUMS, Bucket, Usage
from otel_koji.store.records.copies import elect
from otel_koji.store.records.deltas import MINUTE_MS, Delta, RunSample, call_usage, take_oldest
from otel_koji.store.records.digests import unpack_places
from otel_koji.store.records.rows import CallRow
from otel_koji.store.records.terms import tag

WIDTHS = (1440, 60, 1)  # minutes
INSIDE = "\x1f"  # between a stage's tag and a span, in the names of the dimension `inside`
_KEY = ("tenant", "dimension", "agent_id", "width", "start", "app", "name")
_DELTAS_A_FOLD = 64

Minute = tuple[str, str, str, int]  # tenant, app, agent, minute
Buckets = dict[tuple[str, str], Bucket]  # by dimension and name


def tally(deltas: Iterable[Delta]) -> dict[Minute, Buckets]:
    minutes: dict[Minute, Buckets] = defaultdict(lambda: defaultdict(Bucket))
    # Summed column by column at the end, which is several times faster than call by call.
    usages: dict[tuple[Minute, str | None, str | None], list[Usage]] = defaultdict(list)
    for delta in deltas:
        for sign, run in delta.runs:
            minute = run.tenant, run.app, run.agent_id or "", run.started_ms // MINUTE_MS
            buckets = minutes[minute]
            _count_run(buckets, sign, run)
            for name, duration_ms, failed, stated in run.read_stages():
                buckets["stage", name].time(sign, duration_ms, failed)
                if stated:
                    usages[minute, name, None].append(_signed(sign, stated))
        for sign, call in delta.calls:
            if call.duplicate:
                continue
            minute = call.tenant, call.app, call.agent_id, call.run_started_ms // MINUTE_MS
            stage, model = call.stage_group or call.stage_name, call.model or "unknown"
            _count_call(minutes[minute], sign, call, stage, model)
            usages[minute, stage, model].append(_signed(sign, call_usage(call)))
    for (minute, stage_name, model_name), rows in usages.items():
        usage = tuple(map(sum, zip(*rows, strict=True)))
        for dimension, label in (("run", ""), ("stage", stage_name), ("model", model_name)):
            if label is not None:
                minutes[minute][dimension, label].use(usage)
    return minutes


def _count_run(buckets: Buckets, sign: int, run: RunSample) -> None:
    whole, failed = buckets["run", ""], run.status == "failed"
    whole.time(sign, run.duration_ms, failed)
    if run.version:
        buckets["version", run.version].time(sign, None, failed)
    if run.places is None:
        return  # version 1 added no more than this
    whole.count("placed", sign)
    if run.doubts != "[]" or run.cost_partial:
        whole.doubt(sign, run.cost_partial)
        for code in msgspec.json.decode(run.doubts):
            buckets["doubt", code].time(sign, None, failed)
    for place in unpack_places(run.places):
        if not place.ms:
            continue
        bucket = buckets["stage", place.name]
        bucket.place(sign, place.ms, place.calls_ms, place.own_ms)
        if not place.is_stage:
            bucket.time(sign, place.ms, 0)
            bucket.count("outside", sign)
        for span, ms in place.spans_ms.items():
            buckets["inside", tag("stage", place.name) + INSIDE + span].time(sign, ms, 0)


def _count_call(buckets: Buckets, sign: int, call: CallRow, stage: str | None, model: str) -> None:
    bucket = buckets["model", model]
    bucket.time(sign, call.duration_ms, call.failed)
    if call.time_to_first_token_ms is not None:
        buckets["first_token", model].time(sign, round(call.time_to_first_token_ms), 0)
        if call.output_tokens_per_second and call.completion_tokens:
            bucket.stream(sign * call.completion_tokens, call.output_tokens_per_second)
    if call.doubts != "[]":
        partial = about_money(msgspec.json.decode(call.doubts))
        bucket.doubt(sign, partial)
        if stage is not None:
            buckets["stage", stage].doubt(sign, partial)


def _signed(sign: int, usage: Usage) -> Usage:
    return usage if sign > 0 else tuple(-value for value in usage)


def fold(session: Session, constant_ids: set[tuple[str, str]], skip_locked: str) -> None:
    """Fold the oldest deltas into the rollups, the sums by spender and the search index."""
    session.exclude_others("fold")
    deltas = take_oldest(session, _DELTAS_A_FOLD)
    search_index.fold(session, deltas)
    named = {(call.tenant, call.response_id or "") for delta in deltas for _, call in delta.calls}
    elected: list[tuple[int, CallRow]] = []
    for tenant, pairs in groupby(sorted(named - constant_ids), itemgetter(0)):
        if response_ids := [response_id for _, response_id in pairs if response_id]:
            elected += elect(session, tenant, response_ids, constant_ids, skip_locked)
    spending.fold(session, deltas, elected)
    counting.fold(session, deltas, elected)
    deltas.append(Delta(calls=elected))

    changes: dict[tuple[Any, ...], Buckets] = defaultdict(lambda: defaultdict(Bucket))
    for (tenant, app, agent, minute), buckets in tally(deltas).items():
        for (dimension, name), bucket in buckets.items():
            homes = [(dimension, scope, name) for scope in {agent, ""}]
            if dimension == "run":
                homes.append(("agent", "", agent))
            for home, scope, label in homes:
                changes[tenant, home, scope, 1, minute][app, label].absorb(bucket)
    for narrow, wide in pairwise(reversed(WIDTHS)):
        for (*series, width, start), buckets in list(changes.items()):
            if width == narrow:
                wider = changes[*series, wide, start - start % wide]
                for who, bucket in buckets.items():
                    wider[who].absorb(bucket)
    _store(session, changes)


def _store(session: Session, changes: dict[tuple[Any, ...], Buckets]) -> None:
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
