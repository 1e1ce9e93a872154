"""The dashboard's routes, without a browser."""

import csv
import io
import json
import re
from pathlib import Path

import pytest

from otel_koji.times import timestamp
from otel_koji_collector import web
from tests.support.collectors import Collector
from tests.support.servers import wait_for
from tests.support.span_trees import START_MS, llm, span, stage, trace

STATIC = Path(web.__file__).with_name("static")
HOUR_MS = 3_600_000


def job(name="job", model="gpt-4o-mini", version="1", **options):
    steps = stage("parse", at=(0, 30)), stage("extract", llm(model=model), at=(30, 100))
    return trace(span(name, *steps), resource={"service.version": version}, **options)


@pytest.fixture(scope="module")
def keyed(tmp_path_factory):
    with Collector(tmp_path_factory.mktemp("keyed")) as collector:
        collector.key = collector.create_key("ours")
        collector.send(job("private"), collector.key)
        yield collector


def test_the_page_has_a_strict_policy_and_refuses_a_foreign_host(collector):
    response = collector.request("GET", "/")
    policy = response.headers["Content-Security-Policy"]
    assert response.status == 200
    assert policy.startswith("default-src 'none'; script-src 'self';")
    assert not re.search(r"unsafe|https?:|\*", policy)
    assert collector.request("GET", "/", headers={"Host": "example.com"}).status == 403


def test_static_files_name_no_other_host_and_write_no_markup():
    for path in (path for path in STATIC.rglob("*") if path.is_file()):
        text = path.read_text().replace("http://www.w3.org/2000/svg", "")
        assert not re.search(r"https?://|(inn|out)erHTML|insertAdjacentHTML| style=", text), path


def test_with_keys_on_only_the_sign_in_page_and_its_files_are_open(keyed):
    page = keyed.request("GET", "/")
    assert page.status == 401
    needed = {f"/{path}" for path in re.findall(r'"(ui/static/[^"]+)"', page.data.decode())}
    paths = [re.sub(r"{\w+}", "x", route.path) for route in web.routes if route.method == "GET"]
    statuses = {path: keyed.request("GET", path).status for path in paths}
    assert needed
    assert statuses == {path: 200 if path in needed else 401 for path in paths}


def test_signing_in_sets_a_cookie_that_scripts_and_other_sites_cannot_use(keyed):
    response = keyed.request("POST", "/ui/sign-in", json={"key": f" {keyed.key}\n"})
    cookie, *flags = response.headers["Set-Cookie"].split("; ")
    assert set(flags) == {"HttpOnly", "Path=/", "SameSite=Strict"}
    assert keyed.request("GET", "/", headers={"Cookie": cookie}).status == 200
    foreign = {"Cookie": cookie, "Origin": "http://example.com"}
    for path, body in (("/ui/sign-in", {"key": keyed.key}), ("/ui/sign-out", {})):
        assert keyed.request("POST", path, headers=foreign, json=body).status == 403
    assert keyed.request("GET", "/ui/runs", headers=foreign).status == 403


def test_the_cookie_is_secure_when_the_page_came_over_tls(keyed):
    origin = {"Origin": keyed.url.replace("http:", "https:")}
    response = keyed.request("POST", "/ui/sign-in", headers=origin, json={"key": keyed.key})
    assert "; Secure" in response.headers["Set-Cookie"]


@pytest.mark.parametrize("key", ["", "wrong", "a\r\nSet-Cookie: b"])
def test_a_wrong_key_sets_no_cookie(keyed, key):
    response = keyed.request("POST", "/ui/sign-in", json={"key": key})
    assert (response.status, response.headers.get("Set-Cookie")) == (401, None)


def test_another_tenant_sees_nothing(keyed):
    (run,) = keyed.get("/ui/runs", keyed.key)["items"]
    assert wait_for(lambda: keyed.get("/ui/versions", keyed.key)["items"])
    other = keyed.create_key("theirs")
    keyed.get(f"/ui/runs/{run['run_id']}", other, status=404)
    assert keyed.get("/ui/runs", other)["items"] == []
    assert keyed.get("/ui/versions", other)["items"] == []
    assert keyed.get("/ui/context", other)["agents"] == []
    assert keyed.get("/ui/overview", other)["total"] is None
    assert keyed.request("GET", "/ui/download", other).data == b""
    compared = keyed.get("/ui/compare", other, by="version", before="1", after="1")
    assert compared["run"]["before_runs"] == 0


@pytest.mark.parametrize(
    ("path", "fields", "cause"),
    [
        ("/ui/runs", {"since": "soon"}, "parameter since"),
        ("/ui/download", {"format": "xls"}, "parameter format"),
        ("/ui/overview", {"since": "1h", "until": "2h"}, "ends before it starts"),
        ("/ui/compare", {"by": "time", "before": "1h", "after": "1h.."}, "is not a range"),
    ],
)
def test_a_bad_parameter_is_named(keyed, path, fields, cause):
    assert cause in keyed.get(path, keyed.key, status=400, **fields)["detail"]


@pytest.mark.parametrize("since", ["0001-01-01", "1970-01-01", "3h", "9999-01-01"])
@pytest.mark.parametrize("until", ["", "9999-12-31"])
def test_any_time_range_gives_a_chart_of_bounded_size(keyed, since, until):
    assert 1 <= len(keyed.get("/ui/overview", keyed.key, since=since, until=until)["series"]) <= 64


def test_the_download_holds_every_filtered_row_with_formulas_defused(collector):
    collector.send([s for _ in range(450) for s in job("=1+1")] + job(service="other"))
    table = collector.request("GET", "/ui/download", fields={"agent_id": "app"}).data.decode()
    assert [row["name"] for row in csv.DictReader(io.StringIO(table))] == ["'=1+1"] * 450
    fields = {"agent_id": "other", "format": "jsonl"}
    line = json.loads(collector.request("GET", "/ui/download", fields=fields).data)
    assert line == collector.get(f"/v1/traces/{line['otel_trace_id']}")


def test_the_overview_and_the_versions_add_up_on_each_engine(db, tmp_path):
    with Collector(tmp_path, db=db) as collector:
        collector.send(job(version="9") + job(version="9", start_ms=START_MS + HOUR_MS))
        collector.send(job(model="mine", version="10", start_ms=START_MS + 11 * HOUR_MS))
        wait_for(lambda: (collector.get("/ui/overview")["total"] or {}).get("count") == 3)
        overview = collector.get("/ui/overview")
        later = collector.get("/ui/overview", since=timestamp(START_MS + HOUR_MS))
        versions = collector.get("/ui/versions", agent_id="app")["items"]
    assert overview["step_ms"] == HOUR_MS
    assert [point["count"] for point in overview["series"]] == [1, 1, *[0] * 9, 1]
    assert overview["unpriced"] == [{"name": "mine", "calls": 1}]
    shares = {row["name"]: (row["time_share"], row["cost_share"]) for row in overview["stage"]}
    assert shares == {"parse": (0.3, 0), "extract": (0.7, 1)}
    assert sum(point["count"] for point in later["series"]) == later["total"]["count"] == 2
    assert versions == [{"name": "10", "runs": 1}, {"name": "9", "runs": 2}]
