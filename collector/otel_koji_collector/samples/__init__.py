"""Made-up runs for `otel-koji demo`. Each agent's name says that it is a sample."""

import math
from collections.abc import Iterator
from random import Random

from otel_koji.spans.record import Span
from otel_koji_collector.samples import agents
from otel_koji_collector.samples.script import Script, Visit
from otel_koji_collector.samples.shopper import shopper

_HOUR_MS = 3_600_000
_RELEASED_HOURS_AGO = 8
_AGENTS = {
    "sample-invoices": (agents.invoice, 10),
    "sample-support": (agents.support, 3),
    "sample-research": (agents.research, 3),
    "sample-coder": (agents.coder, 2),
    "sample-shopper": (shopper, 2),
}
AGENT_IDS = frozenset(_AGENTS)
_CUSTOMERS = ("acme", "globex", "initech", "umbrella", "hooli")
_USERS = range(1, 61)


def past_day(now_ms: int, count: int, chance: Random) -> Iterator[list[Span]]:
    """The spans of each run, oldest first. Traffic rises and falls, as over a working day."""
    planned: list[tuple[float, str, Visit]] = []
    while len(planned) < count:
        hours = chance.uniform(0.15, 24)
        if chance.random() < 0.65 + 0.35 * math.cos((hours - 4) / 24 * 2 * math.pi):
            agent_id, visit = _arrival(chance)
            converses = _AGENTS[agent_id][0] is agents.support
            for turn in range(chance.randint(1, agents.LONGEST_CONVERSATION) if converses else 1):
                planned.append((hours, agent_id, visit._replace(turn=turn)))
                hours -= chance.uniform(0.005, 0.03)
    for hours, agent_id, visit in sorted(planned[:count], reverse=True):
        script = _script(chance, agent_id, visit, released=hours < _RELEASED_HOURS_AGO)
        yield script.spans(now_ms - round(hours * _HOUR_MS))


def just_finished(now_ms: int, chance: Random) -> list[Span]:
    script = _script(chance, *_arrival(chance), released=True)
    return script.spans(now_ms - round(script.clock))


def _arrival(chance: Random) -> tuple[str, Visit]:
    """A few users make most of the requests."""
    (agent_id,) = chance.choices(list(_AGENTS), [share for _, share in _AGENTS.values()])
    (user,) = chance.choices(_USERS, [1 / rank for rank in _USERS])
    customer = _CUSTOMERS[user % len(_CUSTOMERS)]
    return agent_id, Visit(f"user-{1000 + 37 * user}", customer, chance.getrandbits(24))


def _script(chance: Random, agent_id: str, visit: Visit, *, released: bool) -> Script:
    script = Script(chance, agent_id, visit)
    _AGENTS[agent_id][0](script, released)
    return script
