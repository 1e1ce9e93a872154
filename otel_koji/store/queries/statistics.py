"""Totals and percentiles over a time range, read from the rollups."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from otel_koji.enrich.totals import impact_fields
from otel_koji.formats import Row
from otel_koji.runs.model import Caller, Estimate
from otel_koji.runs.names import general_name
from otel_koji.store.engines.database import Database, Session
from otel_koji.store.queries.selection import visible_to
from otel_koji.store.records.buckets import SUMS, TOKENS, Bucket
from otel_koji.store.records.deltas import MINUTE_MS, SAMPLE_COLUMNS, Delta, RunSample
from otel_koji.store.records.rollups import INSIDE, WIDTHS, tally
from otel_koji.store.records.rows import CALL_COLUMNS, CallRow
from otel_koji.store.records.terms import tag

END_OF_TIME_MS = 10**6 * WIDTHS[0] * MINUTE_MS  # a whole number of days


@dataclass(frozen=True)
class Scope:
    """The runs that began in [since, until), of one agent or of all."""

    caller: Caller | None
    since_ms: int | None = None
    until_ms: int | None = None
    agent_id: str | None = None

    @property
    def bounds(self) -> tuple[int, int]:
        until = END_OF_TIME_MS if self.until_ms is None else min(self.until_ms, END_OF_TIME_MS)
        return max(self.since_ms or 0, 0), until


def gather(
    database: Database,
    scope: Scope,
    dimension: str,
    step_minutes: int | None,
    latency: bool,
    name: str | None,
) -> dict[Any, Row]:
    """Figures by name, or by the start of each step. For `inside`, `name` is the stage.

    Whole minutes come from the rollups; what is left at either end, from the runs themselves.
    Merging histograms is most of the work; without `latency`, ignore the mean and percentiles.
    """
    if name is not None and dimension in ("stage", "inside"):
        name = general_name(name) if dimension == "stage" else tag("stage", general_name(name))
    since, until = scope.bounds
    edges = [(since, -(-since // MINUTE_MS) * MINUTE_MS), (until // MINUTE_MS * MINUTE_MS, until)]
    with database.read() as session:
        loose = tally(_loose(session, scope, *edge) for edge in _merged(edges, since, until))

        def read(wanted: str) -> dict[Any, Bucket]:
            groups = _stored(session, scope, wanted, step_minutes, latency, name)
            for (_, _, agent, minute), buckets in loose.items():
                for (found, label), bucket in buckets.items():
                    if wanted == "agent" and found == "run":
                        found, label = "agent", agent
                    if found == wanted and name in (None, label.partition(INSIDE)[0]):
                        start = step_minutes and minute // step_minutes * step_minutes * MINUTE_MS
                        groups[start if step_minutes else label].absorb(bucket)
            return groups

        groups = read(dimension)
        first_tokens = read("first_token") if dimension == "model" else {}
    rows = {}
    for key, bucket in sorted(_renamed(groups, dimension).items()):
        row = rows[key] = figures(bucket, dimension)
        if dimension == "model":
            row |= _streaming(bucket, first_tokens.get(key) or Bucket())
    return rows


def _stored(
    session: Session,
    scope: Scope,
    dimension: str,
    step_minutes: int | None,
    latency: bool,
    name: str | None,
) -> dict[Any, Bucket]:
    since, until = scope.bounds
    widths = [width for width in WIDTHS if (step_minutes or width) % width == 0]
    pieces, values = [], []
    for width, start, end in cover(-(-since // MINUTE_MS), until // MINUTE_MS, widths):
        where = visible_to(scope.caller).equal(dimension=dimension, width=width)
        if dimension == "agent":
            where.equal(agent_id="", name=scope.agent_id)
        else:
            where.equal(agent_id=scope.agent_id or "")
        if dimension == "inside" and name is not None:
            where.add("substr(name, 1, ?) = ?", len(name) + 1, name + INSIDE)
        else:
            where.equal(name=name)
        where.add("start >= ? AND start < ?", start, end)
        pieces.append(f"SELECT * FROM koji_rollups WHERE {where}")
        values += where.values
    key = f"start / {step_minutes} * {step_minutes * MINUTE_MS}" if step_minutes else "name"
    concatenate = "string_agg" if session.dialect == "postgres" else "group_concat"
    histograms = f"{concatenate}(histogram, ',')" if latency else "NULL"
    # Summed in SQL: each row fetched would wait for the GIL while ingest holds it.
    sql = (
        f"SELECT {key}, {', '.join(f'sum({column})' for column in SUMS)},"
        f" {histograms} FROM ({' UNION ALL '.join(pieces)}) pieces GROUP BY 1"
    )
    groups: dict[Any, Bucket] = defaultdict(Bucket)
    for label, *sums, histogram in session.run(sql, *values) if pieces else ():
        groups[label].absorb_row(plain_numbers(sums), histogram)
    return groups


def plain_numbers(sums: Sequence[Any]) -> list[Any]:
    """Postgres sums integers as decimals."""
    return [int(amount) if type(amount) is Decimal else amount for amount in sums]


def _renamed(groups: dict[Any, Bucket], dimension: str) -> dict[Any, Bucket]:
    if dimension not in ("stage", "inside"):
        return groups
    renamed: dict[Any, Bucket] = defaultdict(Bucket)
    for key, bucket in groups.items():
        if isinstance(key, str):  # version 1 kept each stage's own name
            key = general_name(key) if dimension == "stage" else key.rpartition(INSIDE)[2]
        renamed[key].absorb(bucket)
    return renamed


def _streaming(calls: Bucket, first_tokens: Bucket) -> Row:
    sums, waits = dict(zip(SUMS, calls.sums, strict=True)), figures(first_tokens)
    tokens = sums["streamed_tokens"]
    speed = round(tokens * 1000 / sums["writing_ms"], 2) if tokens else None
    return {
        "streamed_calls": waits["count"],
        "time_to_first_token_ms": waits["mean_ms"],
        "first_token_p50_ms": waits["p50_ms"],
        "first_token_p95_ms": waits["p95_ms"],
        "output_tokens_per_second": speed,
    }


def figures(bucket: Bucket, dimension: str = "run") -> Row:
    """`count` is of runs, of a stage's executions, or of a model's calls."""
    sums = dict(zip(SUMS, bucket.sums, strict=True))
    timed = sum(bucket.histogram.values())
    energy = Estimate(sums["energy_kwh_min"], sums["energy_kwh_max"])
    carbon = Estimate(sums["carbon_kgco2eq_min"], sums["carbon_kgco2eq_max"])
    row = {
        "count": sums["count"],
        "errors": sums["errors"],
        "total_ms": round(sums["total_ms"]),
        "mean_ms": round(sums["total_ms"] / timed, 1) if timed else None,
        **dict(
            zip(("p50_ms", "p95_ms", "p99_ms"), bucket.percentiles(0.5, 0.95, 0.99), strict=True)
        ),
        **{name: sums[name] for name in ("llm_calls", *TOKENS)},
        "cost_usd": round(sums["cost_usd"], 10) if sums["priced"] else None,
        "unpriced_calls": sums["unpriced"],
        **impact_fields(energy if sums["estimated"] else None, carbon),
        "doubted": sums["doubted"],
        "partial": sums["partial"],
        "cost_partial": bool(sums["partial"] or sums["unpriced"]),
    }
    if dimension == "stage":
        row["is_stage"] = sums["count"] > sums["outside"]
        row |= {name: round(sums[name]) for name in SUMS if name.startswith("critical_")}
    elif dimension in ("run", "agent"):
        row["outdated_runs"] = sums["count"] - sums["placed"]
    return row


def cover(start: int, end: int, widths: list[int]) -> Iterator[tuple[int, int, int]]:
    """Tile [start, end) with the widest periods that fit."""
    if start >= end:
        return
    width, *narrower = widths
    low, high = -(-start // width) * width, end // width * width
    if low >= high:
        yield from cover(start, end, narrower)
        return
    yield width, low, high
    yield from cover(start, low, narrower)
    yield from cover(high, end, narrower)


def _merged(edges: list[tuple[int, int]], since: int, until: int) -> list[tuple[int, int]]:
    within_one_minute = edges[0][1] > edges[1][0]
    return [(a, b) for a, b in ([(since, until)] if within_one_minute else edges) if a < b]


def _loose(session: Session, scope: Scope, since: int, until: int) -> Delta:
    where = visible_to(scope.caller).equal(agent_id=scope.agent_id)
    where.add("started_ms >= ? AND started_ms < ?", since, until)
    runs = f"FROM koji_runs INDEXED BY koji_runs_time WHERE {where}"
    calls = session.run(
        f"SELECT {CALL_COLUMNS} FROM koji_calls"
        f" WHERE (trace_ref, root_id) IN (SELECT trace_ref, root_id {runs})",
        *where.values,
    )
    samples = session.run(f"SELECT {SAMPLE_COLUMNS} {runs}", *where.values)
    return Delta([(1, RunSample(*row)) for row in samples], [(1, CallRow(*row)) for row in calls])


def versions(
    session: Session, caller: Caller, agent_id: str | None, limit: int
) -> list[tuple[str, int]]:
    """With their runs. Newest first: by the day this agent first ran each, then by any run."""
    where = visible_to(caller).equal(dimension="version", agent_id=agent_id or "", width=WIDTHS[0])
    rows = session.run(
        "SELECT name, runs FROM (SELECT name, sum(count) AS runs, min(start) AS first_day"
        f" FROM koji_rollups WHERE {where} GROUP BY name) seen ORDER BY first_day DESC,"
        " (SELECT min(started_ms) FROM koji_runs INDEXED BY koji_runs_version"
        "  WHERE tenant = ? AND version = seen.name) DESC, name DESC LIMIT ?",
        *(*where.values, caller.tenant, limit),
    )
    return [(name, int(runs)) for name, runs in rows]
