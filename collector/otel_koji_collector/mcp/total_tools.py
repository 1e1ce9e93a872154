"""The tools that sum many runs: statistics, errors, savings and doubts."""

from typing import Annotated

from pydantic import Field

from otel_koji.errors import BadInput
from otel_koji.formats import Row
from otel_koji.times import now_ms, timestamp
from otel_koji_collector.api.parameters import moment_ms
from otel_koji_collector.changes.history import DAY_MS, WEEK_MS
from otel_koji_collector.mcp.answers import paged, picked
from otel_koji_collector.mcp.arguments import Agent, Cursor, Quotes, Since, Tools, Until

_NAMES = "agent_id stage_name model user_id session_id value"
_FIGURES = "count errors p50_ms p95_ms prompt_tokens completion_tokens cost_usd cost_partial"
_MAX_DAYS = 31
_MAX_GROUPS = 200
_MAX_SOURCES = 6
_By = Annotated[str, Field(description="agent, stage, model, user, session, day or label.KEY")]


class TotalTools(Tools):
    async def statistics(
        self,
        by: _By = "agent",
        agent_id: Agent = None,
        since: Since = "7d",
        until: Until = None,
        cursor: Cursor = None,
    ) -> str:
        """Sum runs, failures, latency, tokens and cost, in total and by group.

        The most expensive groups come first; days (UTC) come newest first. `count` is of runs, or
        of a stage's executions, or of a model's calls.
        """
        scope = {"agent_id": agent_id, "since": since, "until": until}
        grouping = "agent" if by == "day" else by
        answer = await self._get("/v1/stats", by=grouping, limit=_MAX_GROUPS, **scope)
        if by == "day":
            items = await self._days(agent_id, since, until)
        else:
            groups = sorted(answer["items"], key=lambda group: -(group["cost_usd"] or 0))
            items = [picked(group, _NAMES) | _figures(group) for group in groups]
        head = {"now": timestamp(now_ms()), "total": _figures(answer["total"])}
        return paged(head | {"truncated": by != "day" and answer["truncated"]}, items, cursor)

    async def _days(self, agent_id: str | None, since: str | None, until: str | None) -> list[Row]:
        end = moment_ms("until", until or None) or now_ms()
        start = moment_ms("since", since or None) or end - WEEK_MS
        if end - start > _MAX_DAYS * DAY_MS + 1000:
            raise BadInput(f"by=day covers at most {_MAX_DAYS} days")
        days = []
        for day in reversed(range(start - start % DAY_MS, end, DAY_MS)):
            ends = timestamp(max(day, start)), timestamp(min(day + DAY_MS, end))
            sums = await self._get("/v1/stats", agent_id=agent_id, since=ends[0], until=ends[1])
            is_part = day < start or day + DAY_MS > end
            days.append({"day": ends[0][:10], "part_of_a_day": is_part, **_figures(sums["total"])})
        return days

    async def errors(
        self,
        agent_id: Agent = None,
        since: Since = "7d",
        until: Until = None,
        stage: str | None = None,
        cursor: Cursor = None,
    ) -> str:
        """List groups of errors by stage and message, the most common first."""
        scope = {"agent_id": agent_id, "since": since, "until": until, "stage": stage}
        answer = await self._get("/v1/errors", limit=_MAX_GROUPS, **scope)
        items = [
            picked(group, "id stage type message count first_seen last_seen")
            | {"example_run_id": group["examples"][0]["run_id"]}
            for group in answer["items"]
        ]
        return paged({"truncated": answer["truncated"]}, items, cursor)

    async def savings(
        self,
        agent_id: Agent = None,
        since: Since = None,
        until: Until = None,
        quotes: Quotes = False,
        cursor: Cursor = None,
    ) -> str:
        """Say what the cost of the newest 1,000 runs came from, and what would lower it."""
        answer = await self._get("/v1/savings", agent_id=agent_id, since=since, until=until)
        sources = {
            source["label"]: source["cost_usd"] for source in answer["sources"][:_MAX_SOURCES]
        }
        items = [
            picked(item, "kind agent_id stage saving_usd sentence remedy")
            | {"example_run_id": next((run["run_id"] for run in item["examples"]), None)}
            | {"evidence": item["evidence"].partition(': "')[0]}  # a quote follows that
            | {"untrusted_recorded_text": item["spot"] if quotes else None}
            for item in answer["items"]
        ]
        head = picked(answer, "runs cost_usd unseen") | {"cost_usd_by_source": sources}
        return paged(head, items, cursor)

    async def doubts(self, cursor: Cursor = None) -> str:
        """Say which figures of the newest 500 traces may be wrong, why, and how to fix that."""
        report = await self._get("/ui/doctor")
        lacks = [
            {"producer": producer["scope"], **lack}
            for producer in report["producers"]
            for lack in producer["lacks"]
        ]
        head = picked(report, "runs runs_in_doubt cost_usd cost_in_doubt_usd unpriced_models")
        return paged(head, report["doubts"] + report["traces_without_a_run"] + lacks, cursor)


def _figures(sums: Row) -> Row:
    """The estimates for sampled traces are given where they differ from what is stored."""
    is_sampled = sums.get("estimated_runs", sums["count"]) != sums["count"]
    return picked(sums, _FIGURES + " estimated_runs estimated_cost_usd" * is_sampled)
