"""Text reads as a person would want it: blobs described, reasoning apart."""

import base64
import json
import random

import pytest

from otel_koji.dialects import read_content
from tests.support.span_trees import span, trace

BLOB = base64.b64encode(random.Random(1).randbytes(30_000)).decode()


def content(**attributes):
    written = {
        key.replace("__", "."): value if isinstance(value, str) else json.dumps(value)
        for key, value in attributes.items()
    }
    return read_content(*trace(span("chat", attributes=written)))


@pytest.mark.parametrize(
    "part",
    [
        {"type": "blob", "modality": "image", "mime_type": "image/png", "content": BLOB},
        {"type": "image_url", "image_url": {"url": f"data:image/png;base64,{BLOB}"}},
        {"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": BLOB}},
        {"inline_data": {"mime_type": "image/png", "data": BLOB}},
        {"media": {"url": f"data:image/png;base64,{BLOB}"}},
        {"type": "text", "content": f"data:image/png;base64,{BLOB}"},
    ],
)
def test_a_blob_is_described(part):
    asked = [{"role": "user", "parts": [{"type": "text", "content": "What is this?"}, part]}]
    found = content(gen_ai__input__messages=asked)
    assert found.prompt.startswith("What is this?\n[image/png, 30 kB, ")
    assert len(found.prompt) < 60 and len(found.input) < 300


@pytest.mark.parametrize(
    "thought",
    [
        {"type": "reasoning", "content": "Hmm."},
        {"type": "thinking", "thinking": "Hmm.", "signature": "abc"},
        {"type": "reasoning", "summary": [{"type": "summary_text", "text": "Hmm."}]},
        {"text": "Hmm.", "thought": True},
        {"reasoningContent": {"reasoningText": {"text": "Hmm."}}},
        {"reasoning": "Hmm."},
        {"type": "text", "content": "<think>Hmm.</think>"},
    ],
)
def test_reasoning_is_apart_from_the_answer(thought):
    answer = [{"role": "assistant", "parts": [thought, {"type": "text", "content": "Pier 4."}]}]
    found = content(gen_ai__output__messages=answer)
    assert (found.response, found.reasoning) == ("Pier 4.", "Hmm.")


def test_reasoning_in_flat_attributes_is_apart_too():
    part = "llm.output_messages.0.message.contents.{}.message_content.{}".format
    flat = {part(0, "type"): "reasoning", part(0, "text"): "Hmm.", part(1, "text"): "Pier 4."}
    found = content(**flat)
    assert (found.response, found.reasoning) == ("Pier 4.", "Hmm.")


def test_instructions_given_in_two_places_appear_once():
    asked = [{"role": "system", "content": "Be brief."}, {"role": "user", "content": "Hi"}]
    found = content(gen_ai__input__messages=asked, gen_ai__system_instructions="Be brief.")
    assert found.prompt == "system: Be brief.\n\nuser: Hi"
