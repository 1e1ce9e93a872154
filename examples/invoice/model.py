"""Questions to the model. The OpenInference instrumentor traces each call; no code here does."""

import asyncio
import json
import os
import sys
from collections.abc import AsyncIterator, Awaitable, Iterable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from typing import Any

import openai

from examples import stand_in_model
from examples.invoice.document import Chunk
from examples.invoice.errors import Failure
from examples.invoice.schema import Field
from examples.listening import listening

Answer = dict[str, Any]

_INSTRUCTIONS = (
    "You read business documents. Answer with one JSON object that has exactly the listed keys. "
    "Copy values as they are written, and use null where the text does not say."
)


@asynccontextmanager
async def open_client() -> AsyncIterator[openai.AsyncOpenAI]:
    """A client for OPENAI_BASE_URL, or for a stand-in started here if that is not set."""
    async with AsyncExitStack() as stack:
        url, key = os.environ.get("OPENAI_BASE_URL"), os.environ.get("OPENAI_API_KEY")
        direct = None
        if not url:
            url, key = await stack.enter_async_context(listening(stand_in_model.create_app())), None
            url += "/v1"
            direct = openai.DefaultAsyncHttpxClient(trust_env=False)  # not through a proxy
            print(f"Model: {stand_in_model.NOTICE}.", file=sys.stderr)
        yield await stack.enter_async_context(
            openai.AsyncOpenAI(base_url=url, api_key=key or "none", timeout=60, http_client=direct)
        )


@dataclass(frozen=True)
class Model:
    client: openai.AsyncOpenAI
    name: str

    async def ask(
        self, fields: Sequence[Field], chunks: Iterable[Chunk], known: Answer | None = None
    ) -> Answer:
        lines = [f"- {field.name}: {field.meaning}" for field in fields]
        lines += [f"Already known: {json.dumps(known)}"] if known else []
        lines += ["Text:", "\n\n".join(chunk.text for chunk in chunks)]
        try:
            reply = await self.client.chat.completions.create(
                model=self.name,
                response_format={"type": "json_object"},
                messages=[
                    {"role": "system", "content": _INSTRUCTIONS},
                    {"role": "user", "content": "\n".join(lines)},
                ],
            )
            answer = json.loads(reply.choices[0].message.content or "")
            return {field.name: answer.get(field.name) for field in fields}
        except openai.APIStatusError as error:
            raise Failure(502, f"upstream model endpoint returned {error.status_code}") from error
        except openai.APIConnectionError as error:
            raise Failure(502, "upstream model endpoint did not answer") from error
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise Failure(502, "the model's answer is not a JSON object") from error


async def together(questions: Iterable[Awaitable[Answer]]) -> list[Answer]:
    """Ask at once. An error waits for the other calls, so that none outlives its stage."""
    answers = []
    for outcome in await asyncio.gather(*questions, return_exceptions=True):
        if isinstance(outcome, BaseException):
            raise outcome
        answers.append(outcome)
    return answers
