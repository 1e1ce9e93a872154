"""The examples, run as their README says, over real sockets."""

import json
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest
import urllib3

import otel_koji
from tests.support.envelopes import assert_valid
from tests.support.servers import ROOT, free_port, wait_for

GOOD = (ROOT / "examples/documents/invoice.txt").read_bytes()
WRONG_TOTAL = (ROOT / "examples/documents/wrong-total.md").read_bytes()
RIGHT_TOTAL = WRONG_TOTAL.replace(b"1,750", b"1,570")
SUMMARY_KEYS = {
    "ingress": "schema schema_version model strategy input_bytes",
    "parse": "engine pages markdown_bytes",
    "map": "total_chunks by_category avg_chunk_tokens",
    "classify": "model sections sections_matched types_seen normalizer_corrections elapsed_ms",
    "route": "groups waves plan",
    "extract": "groups waves prompt_tokens completion_tokens cost_usd",
    "gap_fill": "attempted filled still_missing prompt_tokens completion_tokens",
    "normalize": "applied warnings",
    "validate": "result violations required_fields_missing",
}


def environment(**added):
    """Without the developer's own keys, models and tracing services."""
    foreign = ("OPENAI_", "LANGCHAIN_", "LANGSMITH_", "INVOICE_", "TICKET_")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(foreign)}
    return kept | {"PYTHONPATH": str(ROOT), "no_proxy": "127.0.0.1"} | added


@contextmanager
def running(module, folder, **env):
    log = folder / f"{module}.log"
    command = [sys.executable, "-m", f"examples.{module}", "--port", "0"]
    with log.open("w") as output:
        process = subprocess.Popen(command, env=environment(**env), stdout=output, stderr=output)

    def url():
        assert process.poll() is None, log.read_text()
        return re.search(r"listening on (http://[\d.]+:\d+(/v1)?)", log.read_text())

    try:
        yield wait_for(url, 120, module)[1]
        process.terminate()
        assert process.wait(60) == 0 and "Traceback" not in log.read_text(), log.read_text()
    finally:
        process.kill()
        process.wait()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("examples")


@pytest.fixture(scope="module")
def service(folder):
    with running("invoice", folder, OTEL_KOJI_SINKS=f"jsonl:{folder}/traces.jsonl") as url:
        yield url


@pytest.fixture(scope="module")
def model_url(folder):
    with running("stand_in_model", folder) as url:
        yield url


def call(url, document=None, status=200):
    response = urllib3.request(
        "GET" if document is None else "POST", url, body=document, timeout=60
    )
    assert response.status == status, response.data
    body = response.json()
    line = {"trace": body["trace"], "otel_trace_id": "a" * 32}
    if body["trace"]["status"] == "failed":
        line["error"] = (body.get("result") or body)["error"]
    assert_valid(line)
    return body


def outcomes(body):
    """Each stage's status, or its reason if it was skipped."""
    stages = body["trace"]["stages"]
    return {s["stage_name"]: s["summary_json"].get("reason", s["status"]) for s in stages}


def summaries(body):
    return {stage["stage_name"]: stage["summary_json"] for stage in body["trace"]["stages"]}


def lines_of(path):
    text = path.read_text() if path.exists() else ""
    return [json.loads(line) for line in text.split("\n")[:-1]]


def test_a_text_invoice_goes_through_all_nine_stages(service):
    body = call(f"{service}/api/process?classify=invoice,terms", GOOD)
    assert body["extracted"] == {
        "invoice_number": "INV-2026-0042",
        "vendor": "Example Office Supply Ltd",
        "date": "2026-03-15",
        "due_date": "2026-04-14",
        "line_items": [
            {"description": "Standing desk", "amount": 3200},
            {"description": "Task chair", "amount": 2400},
            {"description": "Delivery and assembly", "amount": 400},
        ],
        "total_amount": 6000,
    }
    assert list(outcomes(body).items()) == [(name, "complete") for name in otel_koji.KOJI[:9]]
    found = summaries(body)
    for name, keys in SUMMARY_KEYS.items():
        assert set(keys.split()) <= set(found[name]), name
    assert found["classify"]["types_seen"] == ["invoice", "terms"]
    assert found["gap_fill"]["filled"] == ["due_date"]
    assert [found[name]["llm_calls"] for name in ("classify", "extract", "gap_fill")] == [2, 3, 1]
    assert found["extract"]["cost_usd"] > 0


def test_extract_leaves_parse_out_and_says_why_it_skips(service):
    body = call(f"{service}/api/extract", RIGHT_TOTAL)
    assert body["extracted"]["total_amount"] == 1570
    assert {name: how for name, how in outcomes(body).items() if how != "complete"} == {
        "classify": "no_classify_config",
        "gap_fill": "no_missing_fields",
    }
    assert "parse" not in outcomes(body)


def test_the_sink_gets_the_same_trace_as_the_response(service, folder):
    trace = call(f"{service}/api/extract", WRONG_TOTAL, 422)["trace"]

    def written():
        traces = [line["trace"] for line in lines_of(folder / "traces.jsonl")]
        return [found for found in traces if found["trace_id"] == trace["trace_id"]]

    assert wait_for(written) == [trace]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_reads_like_a_clean_one(service, encoding):
    saved = GOOD.decode().replace("\n", "\r\n").encode(encoding)
    clean, other = (call(f"{service}/api/process", data)["extracted"] for data in (GOOD, saved))
    assert other == clean


FAILURES = {
    "empty": ("extract", b"", 400, "ingress", "must be the document"),
    "unknown option": ("extract?colour=red", GOOD, 400, "ingress", "'colour'"),
    "bad async request": ("extract?async=true", b"", 400, "ingress", "must be the document"),
    "too large": ("process", b"x" * 300_000, 413, "ingress", "256 KiB"),
    "binary as Markdown": ("extract", b"\x89PNG\0", 415, "ingress", "not text"),
    "binary file": ("process", b"%PDF-1.7", 415, "parse", "not text"),
    "blank": ("process", b" \n", 422, "map", "no text"),
    "no invoice": ("process?classify=invoice,terms", b"Our terms.", 422, "classify", "no section"),
    "unknown model": ("extract?model=none-such", RIGHT_TOTAL, 502, "extract", "returned 404"),
    "wrong total": ("extract", WRONG_TOTAL, 422, "validate", "add up to 1570.00"),
    "missing field": ("process", GOOD.replace(b"Total", b"Sum"), 422, "validate", "total_amount"),
    "unreadable date": ("process", GOOD.replace(b"15 March", b"Spring"), 422, "validate", "date"),
}


@pytest.mark.parametrize("case", FAILURES)
def test_a_failure_carries_a_trace_that_names_its_stage(service, case):
    path, document, status, stage, cause = FAILURES[case]
    body = call(f"{service}/api/{path}", document, status)
    assert cause in body["error"]
    (failed,) = [s for s in body["trace"]["stages"] if s["status"] == "failed"]
    assert (failed["stage_name"], failed["error_message"]) == (stage, body["error"])
    found = outcomes(body)
    later = list(found.values())[list(found).index(stage) + 1 :]
    assert set(later) <= {"upstream_failure"} and "validate" in found


@pytest.mark.parametrize(("document", "end"), [(RIGHT_TOTAL, "complete"), (WRONG_TOTAL, "failed")])
def test_a_job_shows_a_running_trace_and_then_its_result(service, document, end):
    accepted = call(f"{service}/api/extract?async=true", document, 202)
    assert (accepted["status"], accepted["result"]) == ("running", None)
    assert (outcomes(accepted)["ingress"], outcomes(accepted)["validate"]) == (
        "complete",
        "pending",
    )
    result = wait_for(lambda: call(f"{service}/api/jobs/{accepted['job_id']}")["result"])
    assert result["trace"]["status"] == end
    assert result["trace"]["trace_id"] == accepted["trace"]["trace_id"]


def test_an_unknown_job_is_not_found(service):
    response = urllib3.request("GET", f"{service}/api/jobs/none-such")
    assert (response.status, response.json()["trace"]) == (404, None)


def test_concurrent_requests_keep_their_calls_apart(service):
    with ThreadPoolExecutor(8) as pool:
        bodies = list(pool.map(lambda _: call(f"{service}/api/extract", RIGHT_TOTAL), range(8)))
    assert len({body["trace"]["trace_id"] for body in bodies}) == 8
    assert [summaries(body)["extract"]["llm_calls"] for body in bodies] == [3] * 8


def test_the_service_asks_the_model_at_openai_base_url(tmp_path):
    with running("invoice", tmp_path, OPENAI_BASE_URL=f"http://127.0.0.1:{free_port()}/v1") as url:
        body = call(f"{url}/api/extract", RIGHT_TOTAL, 502)
    assert body["error"] == "upstream model endpoint did not answer"


def test_langgraph_is_traced_with_no_code_change(model_url, tmp_path):
    app = ROOT / "examples/langgraph_app.py"
    assert not re.search(r"otel_koji|opentelemetry|openinference", app.read_text())
    env = environment(
        OPENAI_BASE_URL=model_url,
        LANGSMITH_TRACING="false",
        OTEL_METRICS_EXPORTER="none",
        OTEL_LOGS_EXPORTER="none",
        OTEL_PYTHON_DISABLED_INSTRUMENTATIONS="openai",
        OTEL_TRACES_EXPORTER="koji",
        OTEL_KOJI_SINKS="jsonl:traces.jsonl",
    )
    command = [Path(sys.executable).with_name("opentelemetry-instrument"), sys.executable, app]
    done = subprocess.run(
        command, env=env, cwd=tmp_path, capture_output=True, text=True, timeout=180
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert "A-1002 left the warehouse" in done.stdout
    (line,) = lines_of(tmp_path / "traces.jsonl")
    assert_valid(line)
    calls = [(name, found.get("llm_calls")) for name, found in summaries(line).items()]
    assert calls == [("triage", 1), ("look_up", 1), ("reply", None)]
    assert summaries(line)["triage"]["cost_usd"] > 0


def test_the_demo_shows_two_waterfalls_and_an_envelope_and_leaves_no_file(tmp_path):
    env = environment(TMPDIR=str(tmp_path), PYTHONUTF8="1")
    command = [sys.executable, "-m", "examples.demo"]
    done = subprocess.run(
        command, env=env, cwd=tmp_path, capture_output=True, encoding="utf-8", timeout=180
    )
    assert done.returncode == 0, done.stderr
    assert "stand-in" in done.stderr
    assert re.findall(r"^trc_\w+ +invoice +\S+ (\w+)", done.stdout, re.M) == ["complete", "failed"]
    trace = json.loads(done.stdout[done.stdout.index("\n{\n") :])
    assert_valid({"trace": trace, "otel_trace_id": "a" * 32, "error": "a wrong total"})
    assert list(tmp_path.iterdir()) == []
