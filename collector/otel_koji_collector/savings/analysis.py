"""Read runs one at a time, and report where their cost came from and what would lower it."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from otel_koji.enrich.totals import call_tokens
from otel_koji.runs.doubts import about_money
from otel_koji.runs.duplicates import SeenCalls
from otel_koji.runs.model import Call, Run
from otel_koji.settings import Settings
from otel_koji.times import timestamp
from otel_koji_collector.figures import format_cost
from otel_koji_collector.savings import wording
from otel_koji_collector.savings.fixes import Agent, Fix, Planner
from otel_koji_collector.savings.model import RESULT_CAP, UNKNOWN, RunId, SourceKey, Turn
from otel_koji_collector.savings.pricing import RateFinder, divided
from otel_koji_collector.savings.report import CacheUse, Saving, SavingExample, Savings, as_sources
from otel_koji_collector.savings.turns import KEPT_A_RUN, TurnReader
from otel_koji_collector.savings.unseen import unseen_in

_DAY_MS = 86_400_000
# A monthly rate needs a whole day, since traffic changes by the hour. A little less is accepted,
# because the runs of the last 24 hours begin and end within them.
_SHORTEST_FOR_A_RATE_MS = 0.9 * _DAY_MS
# To save memory, text to quote is kept for an agent's first runs, and then for two in every 20.
_FIRST_QUOTED, _EVERY_QUOTED = 100, 20
_EXAMPLES = 3
_EMBEDDINGS: SourceKey = ("unknown", "embeddings")


class Traffic(NamedTuple):
    runs: Mapping[str | None, float]  # by agent, with those that sampling dropped
    covered_ms: float


class Analysis:
    def __init__(self, settings: Settings) -> None:
        self._detector = settings.detector
        self._rates = RateFinder(settings.prices)
        self._reader = TurnReader()
        self._agents: dict[tuple[str, str, str | None], Agent] = {}
        self._seen: dict[str, SeenCalls] = defaultdict(SeenCalls)  # by tenant
        self._sources: dict[SourceKey, list[float]] = defaultdict(lambda: [0, 0])
        self._calls = 0
        self._starts: list[int] = []

    def add(self, run: Run) -> None:
        key = run.caller.tenant, run.caller.app, run.agent_id
        agent = self._agents.get(key) or self._agents.setdefault(key, Agent(run.agent_id))
        is_quoted = agent.runs < _FIRST_QUOTED or agent.runs % _EVERY_QUOTED < 2
        read = self._reader.read(run, KEPT_A_RUN * is_quoted)
        agent.runs += 1
        agent.weight += run.sample_weight
        agent.called |= read.called
        agent.asks_for_tools |= read.asks_for_tools
        agent.hides_tool_calls |= read.hides_tool_calls
        self._starts.append(run.start_ms)
        agent.doubtful_runs += bool(about_money(run.doubts))
        duplicates = set(self._seen[run.caller.tenant].add(run))
        for call in run.calls:
            if call not in duplicates:
                self._add_call(agent, call, read.turns.get(call))
        # A stage may state a cost of its own, with no call beneath it.
        stated = (run.totals.cost_usd or 0) - sum(call.cost_usd or 0 for call in run.calls)
        if stated > 1e-9:
            agent.cost += stated
            self._sources[UNKNOWN][1] += stated

    def report(self, *, truncated: bool = False, traffic: Traffic | None = None) -> Savings:
        """`traffic` gives the monthly rates, where it is known for longer than the runs read."""
        agents = self._agents.values()
        cost = sum(agent.cost for agent in agents)
        items, caches = [], []
        for agent in agents:
            planner = Planner(agent)
            caches += planner.caches
            for fix in planner.choose():
                items.append(self._item(agent, fix, cost, self._to_a_month(agent, traffic)))
        return Savings(
            runs=len(self._starts),
            calls=self._calls,
            cost_usd=round(cost, 12),
            first_run_at=timestamp(min(self._starts)) if self._starts else None,
            last_run_at=timestamp(max(self._starts)) if self._starts else None,
            truncated=truncated,
            sources=as_sources(self._sources),
            items=sorted(items, key=lambda item: -item.saving_usd),
            cache=sorted(self._cache_uses(), key=lambda use: -use.prompt_tokens),
            unseen=list(unseen_in(list(agents), caches)),
        )

    def _add_call(self, agent: Agent, call: Call, turn: Turn | None) -> None:
        agent.cost += call.cost_usd or 0
        self._calls += 1
        agent.unpriced_calls += call.cost_usd is None and not call.failed
        shares: list[tuple[SourceKey, float, float]]
        if turn is None:
            source = _EMBEDDINGS if call.is_embedding else UNKNOWN
            shares = [(source, call_tokens(call) or 0, call.cost_usd or 0)]
        else:
            self._rates.price(call, turn)
            agent.turns.append(turn)
            shares = list(divided(turn))
        for source, tokens, usd in shares:
            sums = self._sources[source]
            sums[0] += tokens
            sums[1] += usd

    def _to_a_month(self, agent: Agent, traffic: Traffic | None) -> float | None:
        """Return the factor from an agent's saving in the runs read to its saving in 30 days."""
        same_id = [each for each in self._agents.values() if each.agent_id == agent.agent_id]
        if traffic is None:
            # From the first start to the last is one interval fewer than there are runs.
            count, extent_ms = len(self._starts), max(self._starts) - min(self._starts)
            runs = {agent.agent_id: sum(each.weight for each in same_id)}
            traffic = Traffic(runs, extent_ms * count / max(count - 1, 1))
        if traffic.covered_ms < _SHORTEST_FOR_A_RATE_MS:
            return None
        factor = traffic.runs.get(agent.agent_id, 0) / sum(each.runs for each in same_id)
        return factor * 30 * _DAY_MS / traffic.covered_ms

    def _item(self, agent: Agent, fix: Fix, bill: float, to_a_month: float | None) -> Saving:
        by_run: dict[RunId, float] = defaultdict(float)
        by_stage: dict[str, float] = defaultdict(float)
        for turn, usd in fix.savings.items():
            by_run[turn.run] += usd
            by_stage[turn.stage] += usd
        stage, saving = max(by_stage, key=by_stage.__getitem__), fix.saving
        monthly = round(saving * to_a_month, 6) if to_a_month else None
        words = wording.words_for(fix, stage, self._detector)
        amounts = f"{saving / bill:.0%} of the bill"
        amounts += f", about {dollars(monthly)} a month" if monthly else ""
        return Saving(
            kind=fix.kind,
            agent_id=agent.agent_id,
            stage=stage,
            name=fix.name,
            saving_usd=round(saving, 12),
            saving_alone_usd=round(max(fix.saving_alone, 0), 12),
            share=round(saving / bill, 6),
            monthly_usd=monthly,
            sentence=f"{words.finding} would save {dollars(saving)} ({amounts}).",
            evidence=words.evidence,
            spot=words.spot,
            remedy=words.remedy,
            cap_tokens=RESULT_CAP if fix.kind == "large_tool_result" else None,
            examples=[
                SavingExample(run.trace_id, run.run_id, round(by_run[run], 12))
                for run in sorted(by_run, key=lambda run: -by_run[run])[:_EXAMPLES]
            ],
        )

    def _cache_uses(self) -> Iterator[CacheUse]:
        groups = defaultdict(list)
        for agent in self._agents.values():
            for turn in agent.turns:
                groups[agent.agent_id, turn.stage, turn.model].append(turn)
        for (agent_id, stage, model), turns in groups.items():
            known = sum(turn.prompt for turn in turns if turn.reports_cache or turn.read)
            read, written = sum(t.read for t in turns), sum(t.written for t in turns)
            prompt, rate = sum(t.prompt for t in turns), round(read / known, 4) if known else None
            yield CacheUse(agent_id, stage, model, len(turns), prompt, read, written, rate)


def dollars(usd: float) -> str:
    """Format an estimate, which deserves fewer digits than a bill."""
    return f"${usd:,.0f}" if usd >= 20 else format_cost(usd, 2 if usd >= 0.1 else 4)
