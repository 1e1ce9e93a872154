"""The envelope through the public API: the specification's examples, and each ruling."""

import asyncio
import json
from pathlib import Path

import pytest

import otel_koji
from tests.support.envelopes import VALIDATOR, assert_valid

EXAMPLES = Path(__file__).parent.parent / "specification"
CLEAN = json.loads((EXAMPLES / "koji-clean.json").read_text())
FAILED = json.loads((EXAMPLES / "koji-failed.json").read_text())


@pytest.fixture
def clock(koji):
    return koji.freeze("2026-04-17T10:00:00Z")


def rows(run, *fields):
    assert_valid({"trace": run.envelope()})
    fields = fields or ("stage_name", "status")
    return [tuple(stage[field] for field in fields) for stage in run.envelope()["stages"]]


def summary_of(run, name):
    return dict(rows(run, "stage_name", "summary_json"))[name]


def work(run, clock, name, ms=10, error=None, **summary):
    with run.stage(name) as stage:
        stage.summary(summary)
        clock.advance(ms)
        if error:
            raise RuntimeError(error)


def attempt(run, clock, name, error):
    with pytest.raises(RuntimeError):
        work(run, clock, name, error=error)


def test_the_clean_example_is_reproduced_field_for_field(koji, clock):
    given = {stage["stage_name"]: stage["summary_json"] for stage in CLEAN["trace"]["stages"]}
    with otel_koji.pipeline("invoice", run_key="trc_8f3a91c2") as run:
        work(run, clock, "ingress", 5, **given["ingress"])
        work(run, clock, "map", 45, **given["map"])
        run.skip("classify", "no_classify_config")
        work(run, clock, "route", 75, **given["route"])
        work(run, clock, "extract", 1975, **given["extract"])
        otel_koji.skip("gap_fill", "no_missing_fields")
        work(run, clock, "normalize", 15, **given["normalize"])
        work(run, clock, "validate", 225, **given["validate"])

    assert json.dumps(run.envelope(), sort_keys=True) == json.dumps(CLEAN["trace"], sort_keys=True)
    assert koji.envelope == CLEAN["trace"]
    assert (koji.summary["prompt_tokens"], koji.summary["cost_usd"]) == (3240, 0.00095)


def test_the_failed_example_is_reproduced_field_for_field(koji, clock):
    given = {stage["stage_name"]: stage["summary_json"] for stage in FAILED["trace"]["stages"]}
    with pytest.raises(RuntimeError), otel_koji.pipeline("invoice", run_key="trc_1d2e3f4a") as run:
        work(run, clock, "ingress", 5, **given["ingress"])
        work(run, clock, "map", 40, **given["map"])
        work(run, clock, "extract", 405, "upstream model endpoint returned 503", **given["extract"])

    (line,) = koji.rows()
    assert run.envelope() == FAILED["trace"]
    assert line == FAILED | {"otel_trace_id": line["otel_trace_id"], "latency_ms": 450}


def test_an_open_run_is_running_with_its_plan_pending(clock):
    with otel_koji.pipeline("p", plan=["ingress", "map", "extract"]) as run:
        work(run, clock, "ingress")
        with run.stage("map") as stage:
            stage.summary(total_chunks=3)
            assert rows(run) == [
                ("ingress", "complete"),
                ("map", "running"),
                ("extract", "pending"),
            ]
            assert summary_of(run, "map") == {"total_chunks": 3}
            assert (run.envelope()["status"], run.envelope()["duration_ms"]) == ("running", None)
    assert rows(run)[-1] == ("extract", "skipped")
    assert summary_of(run, "extract") == {"reason": "not_run"}


def test_a_failure_skips_the_rest_of_a_users_catalogue(clock):
    with pytest.raises(RuntimeError), otel_koji.pipeline("p", catalog=["a", "b", "c", "d"]) as run:
        work(run, clock, "b", error="no")
    assert rows(run, "stage_name", "stage_order", "status") == [
        ("b", 2, "failed"),
        ("c", 3, "skipped"),
        ("d", 4, "skipped"),
    ]


def test_reserved_names_take_the_slots_after_nine(clock):
    with otel_koji.pipeline("p") as run:
        work(run, clock, "emit")
        work(run, clock, "ocr")
    assert rows(run, "stage_name", "stage_order") == [("ocr", 10), ("emit", 15)]


def test_a_name_outside_the_catalogue_says_how_to_declare_it(koji):
    with otel_koji.pipeline("p") as run:
        for use in (lambda: run.stage("rerank"), otel_koji.stage("rerank")(lambda: None)):
            with pytest.raises(ValueError, match=r"'rerank'.*catalog=\["):
                use()
    with pytest.raises(ValueError, match="'nope'"):
        otel_koji.pipeline("p", plan=["nope"])


def test_a_repeated_stage_is_one_row_with_a_catalogue_and_two_without(clock):
    with otel_koji.pipeline("p") as run:
        attempt(run, clock, "extract", "busy")
        work(run, clock, "extract", 30)
    assert rows(run, "status", "duration_ms") == [("complete", 40)]
    assert summary_of(run, "extract") == {"attempts": 2, "recovered_error": "busy"}

    with otel_koji.pipeline("p", catalog=None) as run:
        attempt(run, clock, "draft", "busy")
        work(run, clock, "draft")
    assert rows(run, "stage_order", "status") == [(1, "failed"), (2, "complete")]
    assert run.envelope()["status"] == "complete"


def test_a_failed_run_has_one_failed_stage_and_keeps_the_other_facts(clock):
    with pytest.raises(KeyError), otel_koji.pipeline("p") as run:
        attempt(run, clock, "map", "first")
        try:
            work(run, clock, "extract", error="fatal\n  second line")
        except RuntimeError as error:
            raise KeyError("wrapped") from error
        finally:
            with run.stage("validate"), otel_koji.llm_span(model="gpt-4o") as call:
                call.set_usage(prompt_tokens=7, completion_tokens=1)
                clock.advance(3)

    assert rows(run, "stage_name", "status", "error_message") == [
        ("map", "complete", None),
        ("extract", "failed", "fatal second line"),
        ("normalize", "skipped", None),
        ("validate", "skipped", None),
    ]
    assert summary_of(run, "map") == {"recovered_error": "first"}
    clean_up = summary_of(run, "validate")
    assert (clean_up["ran"], clean_up["duration_ms"], clean_up["prompt_tokens"]) == (True, 3, 7)
    assert run.envelope()["duration_ms"] == 23


@pytest.mark.parametrize(("plan", "bearer"), [(["ingress", "route"], "route"), (None, "ingress")])
def test_an_error_between_stages_falls_on_the_next_planned_or_the_last_run(clock, plan, bearer):
    with pytest.raises(OSError), otel_koji.pipeline("p", plan=plan) as run:
        work(run, clock, "ingress")
        raise OSError("disk")
    assert (bearer, "failed", "disk") in rows(run, "stage_name", "status", "error_message")
    assert summary_of(run, bearer) == {"failed_outside_stage": True}


def test_an_error_before_any_stage_still_gives_one_failed_stage(clock):
    with pytest.raises(OSError), otel_koji.pipeline("p", catalog=None) as run:
        raise OSError
    assert rows(run, "stage_name", "status", "error_message") == [("p", "failed", "OSError")]


def test_of_parallel_stages_the_one_that_raised_is_blamed_not_the_one_cancelled(koji):
    async def branch(name, fail):
        async with otel_koji.stage(name):
            await asyncio.sleep(0 if fail else 60)
            raise RuntimeError("boom")

    async def main():
        with pytest.raises(ExceptionGroup), otel_koji.pipeline("p", catalog=None) as run:
            async with asyncio.TaskGroup() as group:
                group.create_task(branch("bad", True))
                group.create_task(branch("slow", False))
        return run

    assert rows(asyncio.run(main())) == [("bad", "failed"), ("slow", "skipped")]


def test_the_users_keys_win_and_prompts_never_enter(koji):
    @otel_koji.llm_span(model="gpt-4o-mini")
    def ask(prompt):
        return {"content": "SECRET ANSWER", "usage": {"prompt_tokens": 9, "completion_tokens": 2}}

    with otel_koji.pipeline("p") as run, run.stage("extract"):
        ask("SECRET PROMPT")
        otel_koji.summary(cost_usd=1.5)
    summary = summary_of(run, "extract")
    assert (summary["cost_usd"], summary["prompt_tokens"], summary["llm_calls"]) == (1.5, 9, 1)
    assert "SECRET" not in json.dumps(run.envelope())


def test_any_summary_value_becomes_strict_json(koji):
    loop = []
    loop.append(loop)
    with otel_koji.pipeline("p") as run, run.stage("map") as stage:
        stage.summary(nan=float("nan"), inf=float("-inf"), raw=b"\x00\xff", big=2**70, loop=loop)
        stage.summary(text="a\0\ud83d", nested={1: ({"path": Path("x")},)}, odd=2**53 + 1)
    summary = summary_of(run, "map")
    assert summary == koji.stage("map")["summary_json"]
    assert summary | {"nested": None} == {
        "nan": "NaN",
        "inf": "-Infinity",
        "raw": "AP8=",
        "big": str(2**70),
        "loop": "[[...]]",
        "text": "a\ufffd\ufffd",
        "nested": None,
        "odd": str(2**53 + 1),
    }
    assert list(summary["nested"]) == ["1"]


def test_a_run_key_keeps_the_id_across_retries(koji):
    ids = []
    for key in ("doc-1", "doc-1", "doc-2", None, None):
        with otel_koji.pipeline("p", run_key=key) as run:
            ids.append(run.envelope()["trace_id"])
        assert run.trace_id == ids[-1]
    assert ids[0] == ids[1]
    assert len(set(ids)) == 4


def test_two_pipelines_in_one_trace_are_two_runs(koji):
    outer, inner = otel_koji.pipeline("outer"), otel_koji.pipeline("inner")
    with outer, outer.stage("map"), inner, inner.stage("extract"):
        pass
    assert (rows(outer), rows(inner)) == ([("map", "complete")], [("extract", "complete")])
    assert len({line["otel_trace_id"] for line in koji.rows()}) == 1
    assert len({line["trace"]["trace_id"] for line in koji.rows()}) == 2


def test_the_reader_passes_unknown_keys_and_names_and_refuses_unknown_versions(caplog):
    trace = json.loads(json.dumps(CLEAN["trace"])) | {"new_key": 1}
    trace["stages"][-1] |= {"stage_name": "from_the_future", "extra": True}

    for _ in range(2):
        assert otel_koji.read_envelope(json.dumps({"trace": trace, "model": "x"})) == trace
    assert caplog.text.count("from_the_future") == 1
    with pytest.raises(ValueError, match="version 2"):
        otel_koji.read_envelope(trace | {"version": 2})
    with pytest.raises(ValueError, match="started_at"):
        otel_koji.read_envelope(trace | {"started_at": "yesterday"})


def test_the_schema_accepts_the_examples_and_refuses_two_failed_stages():
    assert VALIDATOR.is_valid(CLEAN) and VALIDATOR.is_valid(FAILED)
    twice = json.loads(json.dumps(FAILED))
    twice["trace"]["stages"][0] |= {"status": "failed", "error_message": "x"}
    assert not VALIDATOR.is_valid(twice)


@pytest.mark.parametrize("slow", ["map", "extract"])
def test_a_stage_still_open_when_the_run_fails_is_cut_off_there(clock, slow):
    async def work(name, fails):
        with otel_koji.stage(name):
            await asyncio.sleep(0 if fails else 60)
            clock.advance(7)
            raise ValueError("no answer")

    async def main():
        with pytest.raises(ValueError), otel_koji.pipeline("p") as run:
            await asyncio.gather(work("extract", True), work(slow, False))
        found = rows(run, "stage_name", "status", "duration_ms")
        assert ("extract", "failed", 7) in found
        assert "running" not in {status for _, status, _ in found}
        assert summary_of(run, slow)["unfinished"] is True

    asyncio.run(main())


def test_an_exception_stays_serialisable_and_leaves_the_run_as_it_was_raised(koji):
    error = ValueError("no answer")
    with pytest.raises(ValueError), otel_koji.pipeline("p") as run:
        try:
            with run.stage("map"):
                raise error
        finally:
            json.dumps(vars(error))
    assert vars(error) == {}
    assert summary_of(run, "map") == {}


def test_the_reader_takes_whole_numbers_written_as_floats_and_no_others():
    as_floats = json.loads(json.dumps(CLEAN), parse_int=float)
    read = otel_koji.read_envelope(as_floats)
    assert read == CLEAN["trace"]
    assert type(read["duration_ms"]) is type(read["stages"][0]["stage_order"]) is int
    as_floats["trace"]["duration_ms"] = 12.5
    with pytest.raises(ValueError, match="duration_ms"):
        otel_koji.read_envelope(as_floats)
