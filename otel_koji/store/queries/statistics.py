"""Totals and percentiles over a time range, read from the rollups."""

from collections import defaultdict
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from otel_koji.enrich.totals import impact_fields
from otel_koji.formats import Row
from otel_koji.runs.model import Caller, Estimate
from otel_koji.store.engines.database import Database, Session
from otel_koji.store.queries.selection import Conditions, visible_to
from otel_koji.store.records.rollups import (
    MINUTE_MS,
    SAMPLE_COLUMNS,
    SUMS,
    WIDTHS,
    Bucket,
    Delta,
    RunSample,
    tally,
)
from otel_koji.store.records.rows import CALL_COLUMNS, CallRow

_END_OF_TIME_MS = 10**6 * WIDTHS[0] * MINUTE_MS  # a whole number of days


def gather(
    database: Database,
    caller: Caller | None,
    dimension: str,
    since_ms: int | None,
    until_ms: int | None,
    agent_id: str | None,
    step_minutes: int | None,
    latency: bool,
) -> dict[Any, Row]:
    """Figures for the runs that began in [since, until): by name, or by the start of each step.

    Whole minutes come from the rollups; what is left at either end, from the runs themselves.
    Merging histograms is most of the work; without `latency`, ignore the mean and percentiles.
    """
    since, until = max(since_ms or 0, 0), _END_OF_TIME_MS if until_ms is None else until_ms
    first, last = -(-since // MINUTE_MS), until // MINUTE_MS
    edges = [(since, first * MINUTE_MS), (last * MINUTE_MS, until)]
    groups: dict[Any, Bucket] = defaultdict(Bucket)
    key = f"start / {step_minutes} * {step_minutes * MINUTE_MS}" if step_minutes else "name"
    concatenate = "string_agg" if database.dialect == "postgres" else "group_concat"
    histograms = f"{concatenate}(histogram, ',')" if latency else "NULL"
    widths = [width for width in WIDTHS if (step_minutes or width) % width == 0]
    with database.read() as session:
        pieces, values = [], []
        for width, start, end in _cover(first, last, widths):
            where = visible_to(caller).equal(dimension=dimension, width=width)
            if dimension == "agent":
                where.equal(agent_id="", name=agent_id)
            else:
                where.equal(agent_id=agent_id or "")
            where.add("start >= ? AND start < ?", start, end)
            pieces.append(f"SELECT * FROM koji_rollups WHERE {where}")
            values += where.values
        # Summed in SQL: each row fetched would wait for the GIL while ingest holds it.
        sql = (
            f"SELECT {key}, {', '.join(f'sum({name})' for name in SUMS)},"
            f" {histograms} FROM ({' UNION ALL '.join(pieces)}) pieces GROUP BY 1"
        )
        for name, *sums, histogram in session.run(sql, *values) if pieces else ():
            groups[name].absorb_row([int(x) if type(x) is Decimal else x for x in sums], histogram)
        loose = [_loose(session, caller, agent_id, *edge) for edge in _merged(edges, since, until)]
    for (_, _, agent, minute), buckets in tally(loose).items():
        for (found, name), bucket in buckets.items():
            if found == ("run" if dimension == "agent" else dimension):
                if step_minutes:
                    groups[minute // step_minutes * step_minutes * MINUTE_MS].absorb(bucket)
                else:
                    groups[agent if dimension == "agent" else name].absorb(bucket)
    return {name: figures(bucket) for name, bucket in sorted(groups.items())}


def figures(bucket: Bucket) -> Row:
    """`count` is of runs, of a stage's executions, or of a model's calls."""
    sums = dict(zip(SUMS, bucket.sums, strict=True))
    timed = sum(bucket.histogram.values())
    energy = Estimate(sums["energy_kwh_min"], sums["energy_kwh_max"])
    carbon = Estimate(sums["carbon_kgco2eq_min"], sums["carbon_kgco2eq_max"])
    return {
        "count": sums["count"],
        "errors": sums["errors"],
        "total_ms": round(sums["total_ms"]),
        "mean_ms": round(sums["total_ms"] / timed, 1) if timed else None,
        **dict(
            zip(("p50_ms", "p95_ms", "p99_ms"), bucket.percentiles(0.5, 0.95, 0.99), strict=True)
        ),
        **{name: sums[name] for name in SUMS[4:11]},
        "cost_usd": round(sums["cost_usd"], 10) if sums["priced"] else None,
        "unpriced_calls": sums["unpriced"],
        **impact_fields(energy if sums["estimated"] else None, carbon),
    }


def _cover(start: int, end: int, widths: list[int]) -> Iterator[tuple[int, int, int]]:
    """Tile [start, end) with the widest periods that fit."""
    if start >= end:
        return
    width, *narrower = widths
    low, high = -(-start // width) * width, end // width * width
    if low >= high:
        yield from _cover(start, end, narrower)
        return
    yield width, low, high
    yield from _cover(start, low, narrower)
    yield from _cover(high, end, narrower)


def _merged(edges: list[tuple[int, int]], since: int, until: int) -> list[tuple[int, int]]:
    within_one_minute = edges[0][1] > edges[1][0]
    return [(a, b) for a, b in ([(since, until)] if within_one_minute else edges) if a < b]


def _loose(
    session: Session, caller: Caller | None, agent_id: str | None, since: int, until: int
) -> Delta:
    where: Conditions = visible_to(caller).equal(agent_id=agent_id)
    where.add("started_ms >= ? AND started_ms < ?", since, until)
    runs = f"FROM koji_runs INDEXED BY koji_runs_time WHERE {where}"
    calls = session.run(
        f"SELECT {CALL_COLUMNS} FROM koji_calls"
        f" WHERE (trace_ref, root_id) IN (SELECT trace_ref, root_id {runs})",
        *where.values,
    )
    samples = session.run(f"SELECT {SAMPLE_COLUMNS} {runs}", *where.values)
    return Delta([(1, RunSample(*row)) for row in samples], [(1, CallRow(*row)) for row in calls])
