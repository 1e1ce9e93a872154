"""A noisy pipeline in which any one thing can be changed."""

from dataclasses import dataclass, replace
from random import Random

from otel_koji_collector.comparison import observations
from tests.support.corpus_cases import runs_of
from tests.support.span_trees import llm, span, stage, trace

QUERY = {"db.system": "postgresql"}
MS_A_TOKEN = {"gpt-4o-mini": 6, "gpt-4o": 14, "my-own": 6}


@dataclass(frozen=True)
class Plant:
    query_ms: float = 100
    gap_ms: float = 60
    audit_ms: float = 150  # beside `retrieve`, which is longer
    search_ms: float = 1000
    own_ms: float = 100
    calls: int = 1
    parallel: bool = False
    model: str = "gpt-4o-mini"
    prompt: float = 4000
    completion: float = 200
    cached: float = 0.5
    slowness: float = 1
    timeouts: float = 0.01
    refusals: float = 0.01
    retries: float = 0
    repairs: float = 0.1  # how often a last stage is needed
    noise: float = 0.25
    stalls: float = 0.02  # how often anything takes eight times as long

    def but(self, **changes):
        return replace(self, **changes)


def tree(chance, plant):
    def about(typical, noise=plant.noise):
        return round(typical * chance.lognormvariate(0, noise))

    def took(typical):
        return about(typical) * (8 if chance.random() < plant.stalls else 1)

    def call(start):
        prompt, completion = about(plant.prompt), about(plant.completion)
        read = round(prompt * plant.cached)
        first = took((120 + 0.04 * (prompt - 0.9 * read)) * plant.slowness)
        end = start + first + took(completion * MS_A_TOKEN[plant.model] * plant.slowness)
        more = {
            "llm.token_count.prompt_details.cache_read": read,
            "gen_ai.response.time_to_first_chunk": first / 1000,
        }
        return llm(prompt, completion, model=plant.model, more=more, at=(start, end))

    now = took(plant.query_ms)
    steps = [span("SELECT orders", at=(0, now), attributes=QUERY)]
    start = now + took(plant.gap_ms)
    now = start + took(plant.search_ms)
    search = span(f"search shard {chance.randrange(9)}", kind="RETRIEVER", at=(start, now))
    steps.append(stage("retrieve", search, at=(start, now + 5)))
    steps.append(stage("audit", at=(start, start + about(plant.audit_ms, plant.noise / 2))))
    start = max(step["at"][1] for step in steps)
    now, calls = start + took(plant.own_ms), []
    if chance.random() < plant.retries:
        refused = f"rate limit; retry in {chance.randrange(99)} s"
        calls.append(llm(None, None, error=refused, at=(now, now := now + about(1500))))
    first = now
    for _ in range(plant.calls):
        calls.append(call(first if plant.parallel else now))
        now = max(now, calls[-1]["at"][1])
    error, luck = None, chance.random()
    if luck < plant.timeouts:
        error = f"timed out after {about(30)}.5s (req_{chance.getrandbits(32):08x})"
    elif luck < plant.timeouts + plant.refusals:
        error = f"order {chance.randrange(10**6)} was refused"
    steps.append(stage("reply", *calls, at=(start, now), error=error))
    if chance.random() < plant.repairs and not error:
        repair = llm(about(900), about(60), at=(now, now + about(800)))
        steps.append(stage("repair", repair, at=repair["at"]))
    return span("POST /ask", *steps, at=(0, steps[-1]["at"][1]), error=error)


def spans(seed, count, plant, **options):
    chance = Random(seed)
    return [each for _ in range(count) for each in trace(tree(chance, plant), **options)]


def observed(seed, count, plant):
    chance = Random(seed)
    runs = (run for _ in range(count) for run in runs_of(trace(tree(chance, plant))))
    return [observations.of_run(run) for run in runs]


def turns(count):
    """An agent's loop, whose prompt grows."""
    return [
        step
        for n in range(count)
        for step in (
            llm(1000 + 500 * n, 20, at=(100 * n, 100 * n + 70)),
            span(f"search {n}", kind="TOOL", at=(100 * n + 70, 100 * n + 100)),
        )
    ]
