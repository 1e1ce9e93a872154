"""Finding personal data, and keeping it out of everything downstream."""

import json
import sqlite3
from pathlib import Path

import pytest

import otel_koji
from otel_koji.compression import zstd
from otel_koji.enrich.pii import Detector
from otel_koji.formats import FORMATS
from otel_koji.spans import otlp_json
from otel_koji.spans.record import Event, Link
from tests.support.collectors import Collector, body_of, cli, cli_rows
from tests.support.pii_cases import EMAIL, FOUND, IN_CONTEXT, NOT_FOUND
from tests.support.servers import wait_for
from tests.support.span_trees import llm, run_of, span, stage, trace


@pytest.mark.parametrize(("category", "value"), FOUND)
@pytest.mark.parametrize("frame", ["{}", "Use {}, PLEASE.", "first line\n{}\tend", "<{}>"])
def test_a_value_is_masked_whole_by_a_marker_that_names_its_category_only(category, value, frame):
    masked = frame.format(f"[REDACTED:{category}]")
    assert Detector().redact(frame.format(value)) == masked
    as_json = json.dumps({"text": frame.format(value)}).replace("<", "\\u003c")
    assert json.loads(Detector().redact(as_json)) == {"text": masked}


@pytest.mark.parametrize("text", NOT_FOUND)
def test_ids_times_hashes_and_failed_checksums_are_not_pii(text):
    assert Detector().find(text) == []


@pytest.mark.parametrize(("category", "frame", "value"), IN_CONTEXT)
def test_a_value_is_told_apart_from_its_label_and_its_neighbours(category, frame, value):
    text, masked = frame.format(value), frame.format(f"[REDACTED:{category}]")
    assert Detector().redact(text) == masked
    assert json.loads(Detector().redact(json.dumps(text))) == masked


def test_a_labelled_secret_loses_its_value_and_keeps_its_label():
    text = "Authorization: Bearer " + "a1B2c3D4e5" * 3
    assert Detector().redact(text) == "Authorization: Bearer [REDACTED:secret]"


def test_flags_roll_up_from_span_to_stage_and_run_and_include_the_users_patterns():
    tree = span(
        "root", stage("map"), stage("extract", llm(more={"input.value": f"{EMAIL} E-1234"}))
    )
    run = run_of(tree, pii_patterns={"employee_id": r"\bE-\d{4}\b"})
    assert run.pii == run.calls[0].span.pii == ("email", "employee_id")
    assert [s.summary.get("pii") for s in run.stages] == [None, ["email", "employee_id"]]


def planted(text):
    call = llm(
        more={"input.value": json.dumps({"q": f"hi\n{text}"}), "nested": {"to": [text.encode()]}},
        events=(Event("exception", 1, {"exception.message": text, "exception.type": "Oops"}),),
        links=(Link("1" * 32, "1" * 16, {"note": text}),),
        error=text,
    )
    summary = {"to": text, "pages": 3}
    return span("root", stage("extract", call, summary=summary, error=text), error=text)


def everywhere(text):
    """In content, and also in the places that `drop` keeps."""
    tree = planted(text)
    tree["name"], tree["attributes"] = f"mail {text}", {"user.id": text, f"seen.{text}": 1}
    return trace(tree, resource={"owner": text})


@pytest.mark.parametrize("content", ["redact", "drop"])
def test_a_planted_value_reaches_no_store_sink_log_or_forwarded_span(tmp_path, content):
    spans_file, envelopes = tmp_path / "spans.pb", tmp_path / "envelopes.jsonl"
    spans_file.write_bytes(body_of(everywhere(EMAIL)))
    envelopes.write_text(
        cli("convert", "-", input=json.dumps(otlp_json.write_request(everywhere(EMAIL)))).stdout
    )
    assert EMAIL in envelopes.read_text()
    out = tmp_path / "out"
    sinks = [word for name in FORMATS for word in ("--sink", f"jsonl:{out}/{name}?format={name}")]
    with Collector(out / "target") as target:
        flags = ["--content", content, "--forward", target.url, "--capture", out / "raw", *sinks]
        with Collector(out / "collector", *flags) as collector:
            collector.send(everywhere(EMAIL))
            collector.send(json.dumps(otlp_json.write_request(everywhere(EMAIL))).encode())
            collector.send_grpc(body_of(everywhere(EMAIL)))
            cli("import", spans_file, envelopes, "--db", collector.db, "--content", content)
            wait_for(lambda: len(target.get("/v1/traces")["items"]) == 5)
            assert {row["has_pii"] for row in target.get("/v1/traces")["items"]} == {True}
            collector.stop()

    seen = [path.read_bytes() for path in out.rglob("*") if path.is_file()]
    for db in (collector.db, target.db):
        with sqlite3.connect(db) as connection:
            packed = connection.execute("SELECT spans FROM koji_fragments").fetchall()
        seen += [zstd.decompress(blob) for (blob,) in packed]
    seen.append(
        cli("convert", spans_file, "--content", content, "--format", "otlp").stdout.encode()
    )
    assert len(Path(out / "koji").read_text().splitlines()) == 5
    assert not [data for data in seen if b"planted.value" in data]
    assert any(b"[REDACTED:email]" in data for data in seen)
    assert {row["prompt_tokens"] for row in cli_rows("ls", "--db", collector.db, "--json")} == {10}


def test_drop_removes_any_text_and_keeps_the_numbers():
    run = run_of(planted("a plain sentence"), content="drop")
    assert "plain sentence" not in repr(run.spans)
    assert (run.status, run.stages[0].summary["pages"], run.totals.prompt_tokens) == (
        "failed",
        3,
        10,
    )


def test_the_library_redacts_its_sinks_and_the_envelope_it_returns():
    processor = otel_koji.configure([(lines := []).append], content="redact")
    with pytest.raises(ValueError), otel_koji.pipeline("p") as run, run.stage("map") as current:
        current.summary(card=4111111111111111)
        raise ValueError(f"no mailbox {EMAIL}")
    envelope = run.envelope()
    processor.shutdown()

    assert lines[0]["trace"] == envelope
    assert envelope["stages"][0]["summary_json"]["card"] == "[REDACTED:card]"
    assert envelope["stages"][0]["error_message"] == "no mailbox [REDACTED:email]"


@pytest.mark.parametrize(("category", "value"), FOUND)
def test_a_value_is_masked_in_json_within_json(category, value):
    nested = json.dumps({"arguments": json.dumps({"text": f"see\n{value}\nthanks"})})
    arguments = json.loads(json.loads(Detector().redact(nested))["arguments"])
    assert arguments == {"text": f"see\n[REDACTED:{category}]\nthanks"}


def test_a_labelled_secret_is_masked_in_json_within_json():
    nested = json.dumps(json.dumps(json.dumps({"api_key": "a1B2c3D4e5" * 3})))
    assert "a1B2" not in Detector().redact(nested)


def test_digits_grouped_by_no_break_spaces_are_found():
    assert Detector().redact("\xa0".join(["4111", "1111", "1111", "1111"])) == "[REDACTED:card]"


@pytest.mark.parametrize(
    "key",
    ["prompt.system", "otel.status_description", "code.stacktrace", "rpc.jsonrpc.error_message"],
)
def test_drop_removes_text_under_keys_that_only_look_structural(key):
    run = run_of(llm(more={key: "a plain sentence"}), content="drop")
    assert "plain sentence" not in repr(run.spans)


@pytest.mark.parametrize("content", ["redact", "drop"])
@pytest.mark.parametrize("long_ids", [False, True])
def test_masking_a_run_key_keeps_the_runs_id(content, long_ids):
    tree = span("root", stage("map"), attributes={"koji.run.key": EMAIL})
    masked = run_of(tree, content=content, long_ids=long_ids)
    assert EMAIL not in repr(masked.spans)
    assert masked.trace_id == run_of(tree, long_ids=long_ids).trace_id


def test_a_span_id_that_looks_like_a_card_is_not_one():
    tree = span("root", stage("map"), attributes={"koji.run.id": "4111111111111111"})
    assert run_of(tree).pii == ()


def test_a_key_labels_its_value_in_attributes_events_and_summaries():
    labelled = {"user.phone": "4155550132", "ssn": 219099999, "db.password": "Made-up-pw9"}
    call = llm(more=labelled, events=(Event("seen", 1, {"to": {"phones": ["4155550132"]}}),))
    tree = span("root", stage("extract", call, summary={"phone": "4155550132", "n": "4155550133"}))
    assert run_of(tree).pii == ("phone", "secret", "ssn")
    masked = repr(run_of(tree, content="redact").spans)
    assert [value for value in labelled.values() if str(value) in masked] == []
    assert "4155550133" in masked
