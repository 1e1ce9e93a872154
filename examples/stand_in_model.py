"""A stand-in for a language model, behind OpenAI's chat API on loopback. It is NOT a model.

It answers prompts of one shape by matching words, so the examples need no key and no network:

    - total: what to pay, perhaps labelled "Amount due"
    - kind: what this is (one of: invoice, letter)
    - items: what was sold (a list of objects with: description, amount)
    Text:
    ...

Token counts are characters over four, and its delay is simulated.
"""

import argparse
import asyncio
import json
import re
import time
import uuid
from typing import Any

from aiohttp import web

from examples.listening import listening, stop_request

MODEL = "gpt-4o-mini"
NOTICE = f"a local stand-in, not a real model; its estimated tokens are priced as {MODEL}"

_SECONDS_A_CALL, _SECONDS_A_TOKEN = 0.03, 0.001
_FIELD = re.compile(r"^- (\w+): (.*)$", re.MULTILINE)
_QUOTED = re.compile(r'"([^"]+)"')
_LABELLED = re.compile(r"^([^:|\n]{1,40}): +(.+)$", re.MULTILINE)


def answer(prompt: str) -> dict[str, Any]:
    request, _, text = prompt.partition("\nText:\n")
    text = text.replace("**", "")
    return {name: _find(name, meaning, text) for name, meaning in _FIELD.findall(request)}


def _find(name: str, meaning: str, text: str) -> Any:
    if choices := re.search(r"\(one of: (.+)\)", meaning):
        counts = {choice: text.lower().count(choice.lower()) for choice in choices[1].split(", ")}
        return max(counts, key=counts.__getitem__) if any(counts.values()) else None
    if columns := re.search(r"\(a list of objects with: (.+)\)", meaning):
        return _table(text, columns[1].split(", "))
    labels = [label.lower() for label in (name.replace("_", " "), *_QUOTED.findall(meaning))]
    lines = _LABELLED.findall(text)
    return next((value.strip() for label, value in lines if label.lower() in labels), None)


def _table(text: str, columns: list[str]) -> list[dict[str, str | None]] | None:
    lines = [line for line in text.splitlines() if line.startswith("|") and line.strip("|-: ")]
    if len(lines) < 2:
        return None
    header, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
    named = (dict(zip(map(str.lower, header), row, strict=False)) for row in rows)
    return [{column: row.get(column) for column in columns} for row in named]


async def _complete(request: web.Request) -> web.Response:
    try:
        body = await request.json()
        model, texts = body["model"], [message["content"] for message in body["messages"]]
        content = json.dumps(answer(texts[-1]))
        prompt_tokens, completion_tokens = sum(map(len, texts)) // 4, len(content) // 4 + 1
    except (ValueError, LookupError, TypeError, AttributeError):
        return _error(400, "the stand-in takes JSON with a model and messages of plain text")
    if model != MODEL:
        return _error(404, f"the stand-in has no model {model!r}, only {MODEL}")
    await asyncio.sleep(_SECONDS_A_CALL + min(completion_tokens * _SECONDS_A_TOKEN, 1))
    message = {"role": "assistant", "content": content}
    return web.json_response(
        {
            "id": f"stand-in-{uuid.uuid4().hex}",
            "object": "chat.completion",
            "created": int(time.time()),
            "model": model,
            "system_fingerprint": "stand-in",
            "choices": [{"index": 0, "message": message, "finish_reason": "stop"}],
            "usage": {
                "prompt_tokens": prompt_tokens,
                "completion_tokens": completion_tokens,
                "total_tokens": prompt_tokens + completion_tokens,
            },
        }
    )


def _error(status: int, message: str) -> web.Response:
    return web.json_response({"error": {"message": message}}, status=status)


def create_app() -> web.Application:
    app = web.Application()
    app.router.add_post("/v1/chat/completions", _complete)
    return app


async def _serve(port: int) -> None:
    stopping = stop_request()
    async with listening(create_app(), port) as url:
        print(f"listening on {url}/v1: {NOTICE}", flush=True)
        await stopping.wait()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="A stand-in for a language model.")
    parser.add_argument("--port", type=int, default=8081)
    asyncio.run(_serve(parser.parse_args().port))
