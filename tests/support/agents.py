"""A tool-using agent's run, in which every call repeats the history."""

import json
import random

from tests.support.span_trees import llm, span, trace


def agent_run(turns, seed=0, **options):
    """Its spans in the order in which they end, and the characters of new text among them."""
    rng, history, steps = random.Random(seed), [], []
    for turn in range(turns):
        history.append(rng.randbytes(1000).hex())
        flat = {f"llm.input_messages.{n}.message.content": text for n, text in enumerate(history)}
        said = flat | {"input.value": json.dumps({"messages": history})}
        steps.append(llm(7, more=said, at=(turn * 10, turn * 10 + 5)))
        steps.append(span("search", kind="TOOL", at=(turn * 10 + 5, turn * 10 + 10)))
    root, *rest = trace(span("agent", *steps, kind="AGENT", at=(0, turns * 10)), **options)
    return [*rest, root], sum(map(len, history))
