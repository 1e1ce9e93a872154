import asyncio
import enum

import pytest

import otel_koji


def delta(**fields):
    return {"choices": [{"delta": fields}]}


def first_token_ms(koji):
    return koji.summary["time_to_first_token_ms"]


@pytest.mark.parametrize(
    ("opening", "output"),
    [
        ("", "Hello"),
        (delta(role="assistant", content=""), delta(content="Hello")),
        ({"choices": []}, delta(tool_calls=[{"index": 0}])),
        (delta(role="assistant"), delta(reasoning_content="First,")),
        ({"type": "message_start"}, {"type": "content_block_delta", "delta": {"text": "Hello"}}),
        ({"type": "response.created"}, {"type": "response.output_text.delta", "delta": "Hello"}),
        ({"content": ""}, {"unknown": "shape"}),
    ],
)
def test_a_generator_reports_the_time_to_its_first_output(koji, opening, output):
    clock = koji.freeze("2026-04-17T10:00:00Z")

    @otel_koji.llm_span(model="gpt-4o-mini")
    def stream():
        for pause, chunk in ((40, opening), (200, output), (700, output)):
            clock.advance(pause)
            yield chunk

    for _ in range(2):
        assert list(stream()) == [opening, output, output]
    assert [row["time_to_first_token_ms"] for row in koji.rows("summary")] == [240, 240]


def test_an_async_generator_reports_it_too(koji):
    clock = koji.freeze("2026-04-17T10:00:00Z")

    @otel_koji.llm_span(model="gpt-4o-mini")
    async def stream():
        for word in ("one", "two"):
            clock.advance(150)
            yield word

    async def read():
        return [word async for word in stream()]

    assert asyncio.run(read()) == ["one", "two"]
    assert first_token_ms(koji) == 150


def test_a_block_is_told_of_its_first_token(koji):
    clock = koji.freeze("2026-04-17T10:00:00Z")
    with otel_koji.llm_span(model="gpt-4o-mini") as call:
        for _ in range(3):
            clock.advance(90)
            call.mark_first_token()
    assert first_token_ms(koji) == 90


def test_a_call_that_is_not_streamed_has_no_first_token(koji):
    otel_koji.llm_span(model="gpt-4o-mini")(lambda: "Hello")()
    assert first_token_ms(koji) is None


def test_labels_become_text_on_the_run(koji):
    plan = enum.Enum("Plan", {"PRO": "pro"}).PRO
    labels = {"customer": "acme", "seats": 12, "trial": False, "plan": plan, "region": None}
    with otel_koji.pipeline("job", labels=labels):
        pass
    expected = {"customer": "acme", "plan": "pro", "seats": "12", "trial": "false"}
    assert koji.summary["labels"] == expected


def test_labels_past_the_limits_do_not_stop_the_application(koji, caplog):
    labels = {"k" * 65: "a", 7: "b", "long": "v" * 500} | {f"key{n}": n for n in range(200)}
    with otel_koji.pipeline("job", labels=labels):
        pass
    kept = koji.summary["labels"]
    assert (len(kept), kept["long"], koji.summary["name"]) == (16, "v" * 128, "job")
    assert "a label was left out" in caplog.text


def test_labels_that_are_not_a_mapping_are_refused():
    with pytest.raises(ValueError, match="labels must be a mapping"):
        otel_koji.pipeline("job", labels=["customer"])
