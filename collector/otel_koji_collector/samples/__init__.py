"""Made-up runs for `otel-koji demo`. Each agent's name says that it is a sample."""

import math
from collections.abc import Iterator
from random import Random

from otel_koji.spans.record import Span
from otel_koji_collector.samples import agents
from otel_koji_collector.samples.script import Script

_HOUR_MS = 3_600_000
_RELEASED_HOURS_AGO = 8
_AGENTS = {
    "sample-invoices": (agents.invoice, 5),
    "sample-support": (agents.support, 3),
    "sample-research": (agents.research, 1),
}
AGENT_IDS = frozenset(_AGENTS)


def past_day(now_ms: int, count: int, chance: Random) -> Iterator[list[Span]]:
    """The spans of each run, oldest first. Traffic rises and falls, as over a working day."""
    ages: list[float] = []
    while len(ages) < count:
        hours = chance.uniform(0.01, 24)
        if chance.random() < 0.65 + 0.35 * math.cos((hours - 4) / 24 * 2 * math.pi):
            ages.append(hours)
    for hours in sorted(ages, reverse=True):
        script = _script(chance, released=hours < _RELEASED_HOURS_AGO)
        yield script.spans(now_ms - round(hours * _HOUR_MS))


def just_finished(now_ms: int, chance: Random) -> list[Span]:
    script = _script(chance, released=True)
    return script.spans(now_ms - round(script.clock))


def _script(chance: Random, *, released: bool) -> Script:
    (agent_id,) = chance.choices(list(_AGENTS), [share for _, share in _AGENTS.values()])
    script = Script(chance, agent_id)
    _AGENTS[agent_id][0](script, released)
    return script
