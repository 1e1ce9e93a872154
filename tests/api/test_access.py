"""Every described route refuses bad credentials, and keeps tenants and apps apart."""

import json
import time

import jwt
import pytest

from otel_koji_collector.routes import ROUTES
from tests.support.api_cases import (
    FEEDBACK,
    RECORDS,
    TASKS,
    TRACES,
    call,
    new_key,
    post,
    revoke,
    score,
)
from tests.support.collectors import Collector
from tests.support.span_trees import llm, span, trace

SECRET = "a secret that is made for these tests and for nothing else"
GUARDED = [route for route in ROUTES if route.described and not route.public]


@pytest.fixture
def served(tmp_path, db):
    (tmp_path / "jwt.key").write_text(SECRET)
    with Collector(tmp_path, "--jwt-key", tmp_path / "jwt.key", db=db) as running:
        yield running


def token(secret=SECRET, algorithm="HS256", lasts=600, **claims):
    claims = {"tenant_id": "acme", "exp": time.time() + lasts} | claims
    return jwt.encode({k: v for k, v in claims.items() if v is not None}, secret, algorithm)


def test_every_route_refuses_every_bad_credential(served):
    (_, good), (_, revoked) = new_key(served), new_key(served)
    revoke(served, revoked)
    bad = [
        *("", good[:-1], revoked, token(lasts=-5), token(None, "none")),
        *(token(SECRET.upper()), token(exp=None), token(tenant_id=None)),
    ]
    assert [route.path for route in ROUTES if route.described and route.public] == ["/healthz"]
    for route in GUARDED:

        def status(headers, route=route):
            body = {} if route.method == "POST" else None
            path = route.path.replace("{id}", "x")
            return served.request(route.method, path, None, headers, json=body).status

        for credential in bad:
            assert status({"X-API-Key": credential}) == 401, route.path
            assert status({"Authorization": f"Bearer {credential}"}) == 401, route.path
        for credential in (good, token()):
            expected = (403,) if route.path == "/v1/erase" else (200, 400, 404, 422)
            assert status({"Authorization": f"Bearer {credential}"}) in expected


@pytest.mark.parametrize("stranger", [{"tenant_id": "rival"}, {"app_id": "other-app"}], ids=str)
def test_no_route_shows_or_changes_what_is_anothers(served, stranger):
    owner, outsider, whole_tenant = token(app_id="shop"), token(**stranger), token()
    attempts = llm(model="private", error="private", at=(0, 1)), llm(model="private", at=(1, 2000))
    served.send(trace(span("private", *attempts, error="private"), service="private"), owner)
    (run,) = served.get("/v1/traces", owner)["items"]
    kaizen_trace = served.get(TRACES, owner)[0]
    score(served, kaizen_trace["id"], 1, owner)
    post(served, FEEDBACK, {"task_name": "private", "output": "private"}, owner)
    record_id = served.get(RECORDS, owner)["items"][0]["id"]
    document_id = served.get("/api/traces", owner)["items"][0]["trace_id"]
    ids = [run["run_id"], run["trace_id"], run["koji_trace_id"], record_id, document_id]
    ids += [kaizen_trace["id"], kaizen_trace["task_id"]]

    for route in GUARDED:
        if "{id}" in route.path:
            for name in ids:
                path = route.path.replace("{id}", name)
                call(served, route.method, path, route.body and {"score": 0}, outsider, 404)
        elif route.method == "GET" and route.path not in ("/ws", "/metrics", "/openapi.json"):
            for credential in (owner, whole_tenant, outsider):
                shown = "private" in json.dumps(served.get(route.path, credential))
                # One run makes no change. The tests of changes give each tenant a week of them.
                has_any = credential != outsider and route.path != "/v1/changes"
                assert shown == has_any, route.path
    for path in (TRACES, FEEDBACK):
        post(served, path, {"task_id": kaizen_trace["task_id"]}, outsider, 404)
    assert served.get("/api/traces", outsider, latency_min=1)["total"] == 0
    assert served.get("/api/analytics", outsider)["summary"]["total_traces"] == 0

    # The same name makes the same task id, and still shares nothing.
    assert post(served, TASKS, {"name": "private"}, outsider)["id"] == kaizen_trace["task_id"]
    for path in (TRACES, FEEDBACK):
        assert served.get(path, outsider, task_id="private") == []
    naming_the_run = {"koji.score.target": run["run_id"], "koji.score.value": 0}
    served.send(trace(span("score", attributes=naming_the_run)), outsider)
    assert [row["score"] for row in served.get(TRACES, owner)] == [1, None]
    assert len(served.get(FEEDBACK, whole_tenant)) == 2


def test_stamps_come_from_the_credential_and_never_from_the_payload(served):
    claimed = {"tenant_id": "rival", "app_id": "x", "created_by": "x", "api_key_id": "x"}
    key_id, key = new_key(served, "acme", "shop")
    served.send(trace(llm(more=claimed), resource=claimed), key)
    post(served, TRACES, {"task_id": "t", **claimed}, token(sub="person-1"))
    by_token, by_key = served.get(RECORDS, token())["items"]
    assert [by_token[name] for name in claimed] == ["acme", None, "person-1", None]
    assert [by_key[name] for name in claimed] == ["acme", "shop", None, key_id]
    assert served.get("/api/traces", key)["items"][0]["api_key"] == key_id
    deleted = call(served, "DELETE", f"{RECORDS}/{by_token['id']}", key=token(sub="person-2"))
    authors = [deleted[name] for name in ("created_by", "updated_by", "deleted_by")]
    assert authors == ["person-1", "person-2", "person-2"]


def test_an_app_can_post_to_a_task_made_for_its_whole_tenant(served):
    task = post(served, TASKS, {"name": "shared"}, token())
    post(served, TRACES, {"task_id": task["id"]}, token(app_id="shop"))
    assert len(served.get(TRACES, token(), task_id=task["id"])) == 1
    assert served.get(TRACES, token(app_id="other-app"), task_id=task["id"]) == []
