"""Seeded runs that differ in everything that a filter, a sort or a sum can go by."""

import random

from otel_koji.runs.model import Caller
from tests.support.span_trees import START_MS, llm, span, stage, trace

HOUR = 3_600_000
CALLERS = Caller("acme", "shop"), Caller("acme", "desk"), Caller("rival", "shop")
WORDS = ["refund", "parcel", "invoice", "late", "broken", "thanks"]
ERRORS = ["timed out after {} ms", "order {} is unknown"]


def asked(text, *children, answer=None, start_ms=START_MS, error=None, **attributes):
    """The spans of a run with this input. In attributes' names, `_` stands for a dot."""
    given = {name.replace("_", "."): value for name, value in attributes.items()}
    given |= {"input.value": text} | ({"output.value": answer} if answer else {})
    children = children or [stage("reply", llm(100, 20), error=error)]
    return trace(span("root", *children, attributes=given, error=error), start_ms=start_ms)


def varied_run(rng):
    ms, steps = rng.choice([40, 40, rng.randint(1, 9000)]), rng.randint(0, 2)
    error = rng.choice(ERRORS).format(rng.randint(1, 999)) if rng.random() < 0.25 else None
    model = rng.choice(["gpt-4o-mini", "gpt-4o", "no-such-model"])
    call = llm(rng.choice([100, 100, rng.randint(1, 5000)]), 20, model=model, at=(30, 30 + ms))
    children = [stage(f"Step {n}", at=(10 * n, 10 * n + 7 + n)) for n in range(steps)]
    children.append(stage("reply", call, at=(30, 30 + ms), error=error))
    if rng.random() < 0.3:
        children.append(span("SELECT orders", at=(21, 29)))
    words = " ".join(rng.sample(WORDS, 2)) + (" ann@example.com" if rng.random() < 0.2 else "")
    attributes = {"input.value": words, "agent.name": rng.choice(["alpha", "beta"])}
    for key, values in (("user.id", 12), ("session.id", 25), ("koji.label.customer", 3)):
        if rng.random() < 0.85:
            attributes[key] = f"{key[-4]}{rng.randrange(values)}"
    # Some share a millisecond, some a second.
    start_ms = START_MS + rng.choice([0, rng.randrange(1500), *[rng.randrange(90 * HOUR)] * 4])
    top = span("root", *children, at=(0, 35 + ms), error=error, attributes=attributes)
    return trace(top, start_ms=start_ms)


def fill(store, screen, count=150):
    """Some runs come in two parts, with a rollup between them."""
    rng, late = random.Random(7), []
    early = [(rng.choice(CALLERS), screen(varied_run(rng))) for _ in range(count)]
    for caller, spans in early[::4]:
        late.append((caller, [spans.pop()]))
    for batches in (early, late):
        store.add_batches(batches)
        store.sweep()
