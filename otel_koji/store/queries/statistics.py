"""Totals and percentiles over a time range.

Whole minutes come from the stored sums, and what is left at either end from the rows themselves.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from otel_koji.enrich.totals import impact_fields
from otel_koji.formats import Row
from otel_koji.runs.model import Caller, Estimate
from otel_koji.runs.names import general_name
from otel_koji.store.engines.database import Session
from otel_koji.store.queries import entries
from otel_koji.store.queries.selection import RunFilter, visible_to
from otel_koji.store.records.sum_tables import DAY, widths_of
from otel_koji.store.records.sums import FIELDS, TOKENS, Sums
from otel_koji.store.records.tally import INSIDE, MINUTE_MS, Tally, tally
from otel_koji.store.records.terms import tag

END_OF_TIME = 10**6 * DAY  # in minutes; a whole number of days


@dataclass(frozen=True)
class Scope:
    """The runs and the calls that began in [since, until), of one agent or of all."""

    caller: Caller | None
    since_ms: int | None = None
    until_ms: int | None = None
    agent_id: str | None = None

    @property
    def bounds(self) -> tuple[int, int]:
        end = END_OF_TIME * MINUTE_MS
        return max(self.since_ms or 0, 0), end if self.until_ms is None else min(self.until_ms, end)

    @property
    def minutes(self) -> tuple[int, int]:
        """The first whole minute, and the one after the last."""
        since, until = self.bounds
        return -(-since // MINUTE_MS), until // MINUTE_MS

    def tally_ends(self, session: Session) -> Tally:
        """Add up what lies outside the whole minutes."""
        (since, until), (first, last) = self.bounds, self.minutes
        ends = [(since, first * MINUTE_MS), (last * MINUTE_MS, until)]
        return tally(
            entry
            for start, end in (ends if first <= last else [(since, until)])
            if start < end
            for entry in entries.read(
                session, self.caller, RunFilter(self.agent_id or None, start, end)
            )
        )


def gather(
    session: Session,
    scope: Scope,
    dimension: str,
    step_minutes: int | None,
    latency: bool,
    name: str | None,
) -> dict[Any, Row]:
    """Return figures by name, or by the start of each step. For `inside`, `name` is the stage.

    Merging histograms is most of the work; without `latency`, ignore the mean and percentiles.
    """
    if dimension == "agent" and name is None:
        name = scope.agent_id
    elif name is not None and dimension in ("stage", "inside"):
        name = general_name(name) if dimension == "stage" else tag("stage", general_name(name))
    ends = scope.tally_ends(session)

    def read(wanted: str) -> dict[Any, Sums]:
        groups = _stored(session, scope, wanted, step_minutes, latency, name)
        for (*_, minute), named in ends.items():
            start = step_minutes and minute // step_minutes * step_minutes * MINUTE_MS
            for (found, label), sums in named.items():
                if found == wanted and name in (None, label.partition(INSIDE)[0]):
                    groups[start if step_minutes else label].absorb(sums)
        return groups

    first_tokens = read("first_token") if dimension == "model" else {}
    rows = {}
    for key, sums in sorted(read(dimension).items()):
        row = figures(sums, dimension)
        if dimension == "model":
            row |= _streaming(sums, first_tokens[key])
        rows[key.rpartition(INSIDE)[2] if dimension == "inside" and not step_minutes else key] = row
    return rows


def _stored(
    session: Session,
    scope: Scope,
    dimension: str,
    step_minutes: int | None,
    latency: bool,
    name: str | None,
) -> dict[Any, Sums]:
    widths = [width for width in widths_of(dimension) if (step_minutes or width) % width == 0]
    pieces, values = [], []
    for width, start, end in cover(*scope.minutes, widths):
        where = visible_to(scope.caller).equal(dimension=dimension, width=width)
        where.equal(agent_id="" if dimension == "agent" else scope.agent_id or "")
        if dimension == "agent":
            where.equal(name=scope.agent_id)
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
        f"SELECT {key}, {', '.join(f'sum({column})' for column in FIELDS)},"
        f" {histograms} FROM ({' UNION ALL '.join(pieces)}) pieces GROUP BY 1"
    )
    groups: dict[Any, Sums] = defaultdict(Sums)
    for label, *numbers, histogram in session.run(sql, *values) if pieces else ():
        groups[label] = read_sums(numbers).read_histogram(histogram)
    return groups


def read_sums(numbers: Sequence[Any]) -> Sums:
    """Read the result of SQL's `sum`, which for integers is a decimal in Postgres."""
    plain: list[Any] = [int(amount) if type(amount) is Decimal else amount for amount in numbers]
    return Sums(*plain)


def _streaming(calls: Sums, first_tokens: Sums) -> Row:
    waits, tokens = figures(first_tokens), calls.streamed_tokens
    return {
        "streamed_calls": waits["count"],
        "time_to_first_token_ms": waits["mean_ms"],
        "first_token_p50_ms": waits["p50_ms"],
        "first_token_p95_ms": waits["p95_ms"],
        "output_tokens_per_second": round(tokens * 1000 / calls.writing_ms, 2) if tokens else None,
    }


def basic_figures(sums: Sums, *, of_runs: bool = True) -> Row:
    """Return the figures that every dimension has, spenders too."""

    def dollars(amount: float) -> float | None:
        return max(0.0, round(amount, 10)) if sums.priced else None

    row = {
        "errors": sums.errors,
        "total_ms": round(sums.total_ms),
        "llm_calls": sums.llm_calls,
        "prompt_tokens": sums.prompt_tokens,
        "completion_tokens": sums.completion_tokens,
        "cost_usd": dollars(sums.cost_usd),
        "doubted": sums.doubted,
        "partial": sums.partial,
        "cost_partial": bool(sums.partial or sums.unpriced),
        "estimated_cost_usd": dollars(sums.cost_usd + sums.unsampled_cost_usd),
    }
    if of_runs:
        row["estimated_runs"] = sums.count + round(sums.unsampled_runs)
    return row


def figures(sums: Sums, dimension: str = "run") -> Row:
    """`count` is of runs, of a stage's executions, or of a model's calls."""
    timed, of_runs = sum(sums.histogram.values()), dimension in ("run", "agent")
    energy = Estimate(sums.energy_kwh_min, sums.energy_kwh_max)
    carbon = Estimate(sums.carbon_kgco2eq_min, sums.carbon_kgco2eq_max)
    row = {
        "count": sums.count,
        **basic_figures(sums, of_runs=of_runs),
        "mean_ms": round(sums.total_ms / timed, 1) if timed else None,
        **dict(zip(("p50_ms", "p95_ms", "p99_ms"), sums.percentiles(0.5, 0.95, 0.99), strict=True)),
        **{name: getattr(sums, name) for name in TOKENS},
        "unpriced_calls": sums.unpriced,
        **impact_fields(energy if sums.estimated else None, carbon),
    }
    if dimension == "stage":
        row["is_stage"] = sums.count > sums.outside or sums.staged_calls > 0
        row |= {name: round(getattr(sums, name)) for name in FIELDS if name.startswith("critical_")}
    elif of_runs:
        row["outdated_runs"] = sums.count - sums.placed
    return row


def cover(start: int, end: int, widths: Sequence[int]) -> Iterator[tuple[int, int, int]]:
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


def versions(
    session: Session, caller: Caller, agent_id: str | None, limit: int
) -> list[tuple[str, int]]:
    """Return versions with their runs, newest first: by this agent's first day, then by any run."""
    where = visible_to(caller).equal(dimension="version", agent_id=agent_id or "", width=DAY)
    rows = session.run(
        "SELECT name, runs FROM (SELECT name, sum(count) AS runs, min(start) AS first_day"
        f" FROM koji_rollups WHERE {where} GROUP BY name) seen ORDER BY first_day DESC,"
        " (SELECT min(started_ms) FROM koji_runs INDEXED BY koji_runs_version"
        "  WHERE tenant = ? AND version = seen.name) DESC, name DESC LIMIT ?",
        *(*where.values, caller.tenant, limit),
    )
    return [(name, int(runs)) for name, runs in rows]
