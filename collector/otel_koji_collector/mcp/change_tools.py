"""The tools that say what changed and why."""

import re
from typing import Annotated, Literal

import msgspec
from pydantic import Field

from otel_koji.errors import BadInput
from otel_koji.formats import Row
from otel_koji.times import now_ms, parse_timestamp, timestamp
from otel_koji_collector.changes import wording as change_wording
from otel_koji_collector.changes.history import DAY_MS
from otel_koji_collector.changes.results import Changes
from otel_koji_collector.comparison import Measure, wording
from otel_koji_collector.comparison.observations import parse_range
from otel_koji_collector.mcp.answers import paged, picked
from otel_koji_collector.mcp.arguments import Agent, Cursor, Quotes, Since, Tools, Until

_MAX_AGENTS = 5  # whose costs `compare` lists
_SIDE = "a version; or yesterday, today, a UTC date, or SINCE..UNTIL such as 48h..24h"


class ChangeTools(Tools):
    async def changes(
        self,
        agent_id: Agent = None,
        since: Since = None,
        until: Until = None,
        quotes: Quotes = False,
        cursor: Cursor = None,
    ) -> str:
        """Find what got worse or better in the last 7 days: since when, where, why and for whom.

        It covers the latency, cost, tokens and failures of a run, and new errors. More runs, or
        another mix of runs, is no change here: use compare for those.
        """
        answer = await self._get("/v1/changes", agent_id=agent_id, since=since, until=until)
        found = msgspec.convert(answer, Changes)
        items = [
            {"agent_id": change.agent_id, "at": change.at, "ended_at": change.ended_at}
            | finding(msgspec.to_builtins(change), quotes)
            for change in change_wording.without_repeats(found.items)
        ]
        head = {"since": found.since, "until": found.until, "too_few_runs": found.too_few}
        note = None if items else change_wording.nothing_found(found)
        return paged(head | {"note": note, "new_versions": answer["versions"][::-1]}, items, cursor)

    async def compare(
        self,
        after: Annotated[str | None, Field(description=f"By `by`: {_SIDE}. Default: 24h..")] = None,
        before: Annotated[
            str | None, Field(description="Likewise. Default: as long a time just before `after`")
        ] = None,
        by: Literal["time", "version", "slowest", "most_expensive"] = "time",
        agent_id: Agent = None,
        quotes: Quotes = False,
        cursor: Cursor = None,
    ) -> str:
        """Explain why two periods or versions differ in cost, latency, tokens or failures.

        For "why did yesterday cost more?", give after="yesterday". It reports the totals, and for
        each stage what changed in a run and why. `slowest` and `most_expensive` need no sides:
        they explain an agent's top 5% of runs.
        """
        head: Row = {}
        if by == "time":
            before, after = _ranges(before, after)
            head = {} if cursor else await self._totals(before, after, agent_id)
        kind = "dearest" if by == "most_expensive" else by
        result = await self._get(
            "/ui/compare", by=kind, before=before, after=after, agent_id=agent_id, spread=1
        )
        run = result["run"]
        head["runs_compared"] = [run["before_runs"], run["after_runs"]]
        head["runaway_runs"] = [runaway["sentence"] for runaway in result["runaways"]]
        head["doubts"] = result["doubts"]
        if all(measure["verdict"] == "too_few" for measure in run["measures"]):
            head["note"] = f"Too few runs: each side needs {result['min_samples']}."
        elif not result["findings"]:
            head["note"] = "No stage changed by more than noise."
        found = result["findings"] + [measure for measure in run["measures"] if measure["sentence"]]
        return paged(head, [finding(each, quotes) for each in found], cursor)

    async def _totals(self, before: str, after: str, agent_id: str | None) -> Row:
        """Each period's sums, which also show a change that is only in the number of runs."""
        totals: Row = {}
        costs: dict[str, list[float]] = {}
        for number, (side, period) in enumerate((("before", before), ("after", after))):
            since, _, until = period.partition("..")
            sums = await self._get("/v1/stats", since=since, until=until, agent_id=agent_id)
            totals[side] = {
                "period": period,
                **picked(sums["total"], "runs errors cost_usd p50_ms"),
            }
            for agent in sums["items"]:
                costs.setdefault(agent["agent_id"], [0, 0])[number] = agent["cost_usd"] or 0
        moved = sorted(costs.items(), key=lambda pair: -abs(pair[1][1] - pair[1][0]))
        return totals | {"cost_usd_by_agent": dict(moved[:_MAX_AGENTS]) if len(costs) > 1 else None}


def finding(row: Row, quotes: bool) -> Row:
    """A finding of the API, as its sentence and a run to look at."""
    measure = msgspec.convert(row, Measure)
    measure = measure if quotes else wording.without_quotes(measure)
    return {
        "verdict": measure.verdict,
        "finding": measure.sentence,
        "effect_on_a_run": wording.effect(measure),
        "example_run_id": next((example.run_id for example in measure.examples.after), None),
    }


def _ranges(before: str | None, after: str | None) -> tuple[str, str]:
    now = now_ms()
    since, until = _period(after or "24h..", now)
    # A part of a day is set against the same hours of the day before.
    length = DAY_MS if (after or "").strip().lower() == "today" else until - since
    earlier = _period(before, now) if before else (max(since - length, 0), max(until - length, 1))
    return "..".join(map(timestamp, earlier)), f"{timestamp(since)}..{timestamp(until)}"


def _period(text: str, now: int) -> tuple[int, int]:
    today = now - now % DAY_MS
    day = {"today": today, "yesterday": today - DAY_MS}.get(text := text.strip().lower())
    try:
        if re.fullmatch(r"\d{4}-\d\d-\d\d", text):
            day = parse_timestamp(text)
        since, until = parse_range(text) if day is None else (day, day + DAY_MS)
    except ValueError as error:
        raise BadInput(f"{error}; yesterday, today or a date also works") from None
    return max(since or 0, 0), max(min(until or now, now), (since or 0) + 1)
