"""A made-up agent that wastes money in three ways, for `savings` to find.

It sends tools that it never calls, and its search returns far too much. Its release also puts the
time at the top of the system prompt, which defeats the cache.
"""

import json
from random import Random

from openinference.semconv.trace import SpanAttributes as OI

from otel_koji import attributes as koji
from otel_koji.spans.record import Attributes
from otel_koji_collector.samples.filler import CHARACTERS_A_TOKEN, filler
from otel_koji_collector.samples.script import NOW, Script

_QUESTIONS = ("a rain jacket", "trail shoes", "a tent for two", "a head torch", "a day pack")
_USED = {"search_catalog": 3400, "check_stock": 120, "get_reviews": 400}  # tokens of a result
_IDLE = ("create_gift_card", "book_store_visit", "export_wish_list", "join_newsletter")
_TOOLS = [
    json.dumps({"name": name, "description": filler(Random(name), 60 if name in _USED else 400)})
    for name in (*_USED, *_IDLE)
]
_RULES = f"Help the customer choose. {filler(Random(1), 4200)}"
_CACHE_STEP = 128


def shopper(run: Script, released: bool) -> None:
    question = f"Find me {run.chance.choice(_QUESTIONS)} under {run.chance.randint(40, 400)} EUR."
    answer = "Two of these are in stock and well reviewed. I would take the first."
    steps = [
        *_USED,
        *run.chance.choices(("check_stock", "get_reviews"), k=run.chance.randint(0, 3)),
    ]
    version = "3.2.0" if released else "3.1.4"
    history = [("user", question)]
    cached = _tokens([*_TOOLS, _RULES])
    with run.pipeline("shop-assistant", version, koji.NO_CATALOG, (question, answer)):
        for turn, tool in enumerate((*steps, None)):
            system = f"You are the shop's assistant. {f'It is {NOW}. ' * released}{_RULES}"
            said = f'{tool}({{"query": "step {turn + 1}"}})' if tool else answer
            read = _tokens(_TOOLS) if released else cached
            with run.stage("assistant"):
                cached = _chat(run, [("system", system), *history], said, read)
            if tool:
                result = filler(run.chance, run.about(_USED[tool]))
                with run.stage(tool):
                    run.step(tool, "TOOL", 240, question, result)
                history += ("assistant", said), ("tool", result)


def _tokens(texts: list[str]) -> int:
    return sum(len(text) // CHARACTERS_A_TOKEN + 3 for text in texts)


def _chat(run: Script, messages: list[tuple[str, str]], answer: str, cached: int) -> int:
    """Write one call, and return the size of its prompt."""
    prompt = _tokens([*_TOOLS, *(text for _, text in messages)])
    attributes: Attributes = {
        OI.LLM_PROVIDER: "openai",
        OI.LLM_MODEL_NAME: "gpt-4.1",
        OI.LLM_TOKEN_COUNT_PROMPT: prompt,
        OI.LLM_TOKEN_COUNT_COMPLETION: _tokens([answer]),
        OI.LLM_TOKEN_COUNT_PROMPT_DETAILS_CACHE_READ: cached // _CACHE_STEP * _CACHE_STEP,
        **{f"{OI.LLM_TOOLS}.{n}.tool.json_schema": tool for n, tool in enumerate(_TOOLS)},
    }
    sides = {OI.LLM_INPUT_MESSAGES: messages, OI.LLM_OUTPUT_MESSAGES: [("assistant", answer)]}
    for side, said in sides.items():
        for n, (role, text) in enumerate(said):
            attributes |= {f"{side}.{n}.message.role": role, f"{side}.{n}.message.content": text}
    with run.span("chat", "LLM", attributes):
        run.wait(700)
    return prompt
