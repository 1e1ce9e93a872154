"""`/openapi.json` is valid and true, and bad requests get a 4xx that names their fault."""

import re
import subprocess
from pathlib import Path

import pytest
from openapi_spec_validator import validate

from otel_koji.formats import FORMATS
from otel_koji_collector.routes import ROUTES
from tests.support import corpus_cases
from tests.support.api_cases import DESCRIPTION, TRACES, assert_shape, new_key, post, score
from tests.support.collectors import COMMAND, Collector

CHECKS = (
    "not_a_server_error,status_code_conformance,content_type_conformance,"
    "response_schema_conformance,ignored_auth"
)


def test_the_description_is_valid_and_covers_each_promised_route(collector):
    assert collector.get("/openapi.json") == DESCRIPTION
    validate(DESCRIPTION)
    for route in ROUTES:
        operation = DESCRIPTION["paths"].get(route.path, {}).get(route.method.lower())
        assert bool(operation) == route.described, route.path
        if operation and route.path != "/ws":
            assert operation["responses"][str(route.status)]["content"], route.path


def test_a_run_fits_its_described_shape_in_each_format(collector):
    collector.send(corpus_cases.spans("coalex_decorators"))
    page = collector.get("/v1/traces")
    assert_shape("SummaryPage", page)
    shapes = "Envelope", "Summary", "CallRecords", "Document", "KaizenTraces", "OtlpLine"
    for name, shape in zip(FORMATS, shapes, strict=True):
        assert_shape(shape, collector.get(f"/v1/traces/{page['items'][0]['run_id']}", format=name))
    for by in ("agent", "stage", "model"):
        assert_shape("Figures", collector.get("/v1/stats", by=by)["items"][0])


def test_each_bad_field_and_parameter_is_named(collector):
    key = collector.create_key("default", "", "read", "send", "erase")
    for route in filter(lambda route: route.described, ROUTES):
        path = route.path.replace("{id}", "x")
        for name in route.query.__struct_fields__ if route.query else ():
            refusal = collector.get(f"{path}?{name}={'x' * 1001}", key, status=route.invalid_status)
            assert name in refusal["detail"]
        for name in route.body.__struct_fields__ if route.body else ():
            needed = {"task_id": "t", "name": "t", "score": 1}
            body = {k: v for k, v in needed.items() if k in route.body.__struct_fields__}
            body |= {name: [[]]}
            refusal = post(collector, path, body, key, status=route.invalid_status)
            assert_shape("Problem", refusal)
            assert name in refusal["detail"]
    assert "task_id" in post(collector, TRACES, {}, key, status=422)["detail"]


@pytest.mark.parametrize(
    "body",
    [b"", b"{", b"[]", b"\xff\xfe\0", b"[" * 100_000, b'{"task_id": "t", "latency_ms": NaN}'],
    ids=["empty", "cut", "list", "binary", "deep", "nan"],
)
def test_an_unreadable_body_is_a_422(collector, body):
    response = collector.request("POST", TRACES, body=body)
    assert (response.status, response.headers["Content-Type"]) == (422, "application/problem+json")


def test_generated_requests_get_no_500_and_only_described_answers(tmp_path, db):
    with Collector(tmp_path, db=db) as collector:
        _, key = new_key(collector)
        for case in ("coalex_decorators", "oi_openai_error", "litellm_two_providers"):
            collector.send(corpus_cases.spans(case), key)
        score(collector, collector.get(TRACES, key)[0]["id"], 1, key)
        command = [
            *(Path(COMMAND).with_name("schemathesis"), "run", f"{collector.url}/openapi.json"),
            *("--header", f"X-API-Key: {key}", "--checks", CHECKS, "--phases", "coverage,fuzzing"),
            *("--max-examples", "20", "--seed", "1", "--generation-database", "none"),
        ]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
        assert done.returncode == 0, re.sub(r"(.{300}).+", r"\1", done.stdout)[-6000:] + done.stderr
