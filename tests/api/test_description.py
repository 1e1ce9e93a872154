"""`/openapi.json` is valid and true, and bad requests get a 4xx that names their fault."""

import pytest
from openapi_spec_validator import validate

from otel_koji.formats import FORMATS
from otel_koji_collector.routes import ROUTES
from tests.support import corpus_cases
from tests.support.api_cases import DESCRIPTION, TRACES, assert_shape, post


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
