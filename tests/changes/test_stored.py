"""Changes through a real store: the command, the route and the alert rule."""

import json
from dataclasses import replace
from urllib.parse import parse_qsl

import pytest

from benchmarks.simulated_weeks import Event, Week
from otel_koji.runs.model import Caller
from otel_koji.store import open_store
from otel_koji.times import now_ms, parse_timestamp, timestamp
from otel_koji_collector.alerts.rules import read_alerts
from otel_koji_collector.alerts.watch import Watch
from otel_koji_collector.changes import agents, search, wording
from otel_koji_collector.changes.agents import Period, Searches, find_changes
from otel_koji_collector.changes.history import DAY_MS, HOUR_MS, MINUTE_MS
from otel_koji_collector.changes.stored import StoredTraffic
from tests.changes.shop import CALM, NOW, RELEASED_MS, fill, shop, spans_of
from tests.support.collectors import Collector, cli
from tests.support.jobs import failed_early, job, jobs
from tests.support.receivers import Receiver


def steady(hours, each=4, **options):
    """Runs that never differ, over the last so many hours."""
    starts = range(NOW - hours * HOUR_MS, NOW - MINUTE_MS, HOUR_MS // each)
    return [span for start in starts for span in job(start_ms=start, usd=0.001, **options)]


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    """The shop is the tenant acme's. Globex has an agent of the same name, which did not change."""
    path = str(tmp_path_factory.mktemp("shop") / "koji.db")
    with open_store(path) as store:
        fill(store, spans_of(shop()), "acme")
        fill(store, steady(20, service="shop") + job(service="rare"), "globex")
    return path


@pytest.fixture
def store(tmp_path):
    with open_store(str(tmp_path / "koji.db")) as opened:
        yield opened


def test_the_command_says_what_changed_since_when_and_with_which_version(filled):
    answer = json.loads(cli("changes", "--db", filled, "--json").stdout)
    assert {item["metric"] for item in answer["items"]} == {"cost", "tokens"}
    for item in answer["items"]:
        fields = [item[name] for name in ("tenant", "agent_id", "stage", "verdict", "version")]
        assert fields == ["acme", "shop", "answer", "worse", "2.0"]
        assert item["causes"][0]["kind"] == "prompt_tokens"
        assert abs(parse_timestamp(item["at"]) - RELEASED_MS) < HOUR_MS
    assert [(v["previous"], v["version"]) for v in answer["versions"]] == [("1.0", "2.0")]
    assert answer["too_few"] == ["rare"]


def test_the_command_says_in_one_line_that_nothing_changed(filled):
    said = cli("changes", "--db", filled, "--tenant", "globex", "--agent", "shop").stdout
    assert said.splitlines()[1:] == ["No change in 1 agent."]
    assert "No runs in this period" in cli("changes", "--db", filled, "--until", "30d").stdout
    assert "at most 31 days" in cli("changes", "--db", filled, "--since", "60d", status=1).stderr


def test_each_tenant_sees_only_its_own_changes_and_each_leads_to_its_comparison(filled, tmp_path):
    with Collector(tmp_path, db=filled) as collector:
        acme, globex, other_app = (
            collector.create_key(*who) for who in (["acme"], ["globex"], ["acme", "other"])
        )
        assert len(collector.get("/v1/changes", acme)["items"]) == 2
        assert not collector.get("/v1/changes", acme, since="1m")["items"]
        (shown,) = collector.get("/ui/changes", acme)["items"]
        query = dict(parse_qsl(shown["address"].partition("?")[2]))
        findings = collector.get("/ui/compare", acme, **query)["findings"]
        assert ("answer", "cost") in [(each["stage"], each["metric"]) for each in findings]
        for key in (globex, other_app):
            for path in ("/v1/changes", "/ui/changes"):
                answer = collector.get(path, key)
                assert (answer["items"], answer["versions"]) == ([], [])
            assert not collector.get("/ui/compare", key, **query)["findings"]
        assert collector.get("/ui/doctor", other_app)["runs"] == 0
        collector.get("/v1/changes", status=401)
        collector.get("/v1/changes", acme, status=400, agent="shop")


def test_a_regression_is_announced_once_though_its_start_is_estimated_anew(filled, tmp_path):
    with Receiver() as hook, open_store(filled) as store:
        rules = [{"name": "Regressions", "regressions": True}]
        (path := tmp_path / "alerts.json").write_text(
            json.dumps({"webhook": hook.url, "rules": rules})
        )
        Watch(store, read_alerts(path), "http://127.0.0.1:4318").check()
        for result in agents.searches_of(store)._results.values():
            for change in result.changes or ():
                change.at = timestamp(parse_timestamp(change.at) + 3 * HOUR_MS)
        Watch(store, read_alerts(path), "http://127.0.0.1:4318").check()
    (message,) = [json.loads(posted.body) for posted in hook.taken]
    title, whose, sentence, *_ = message["text"].split("\n")
    assert title == "Firing: Regressions (tenant acme)"
    assert whose.startswith(f'Agent "shop", since {timestamp(RELEASED_MS)[:10]}')
    assert sentence.startswith("answer cost +") and sentence.endswith("version 2.0 appeared then")
    assert message["alert"]["link"].startswith("http://127.0.0.1:4318/#/compare?agent_id=shop")


@pytest.mark.long
def test_a_busy_store_is_sampled_evenly_and_its_change_still_found(db, monkeypatch):
    monkeypatch.setattr(search, "_SAMPLED_RUNS", 200)
    end_ms = CALM.end_ms
    start_ms = end_ms - 4 * HOUR_MS
    shape = replace(CALM, days=0.5, runs_an_hour=40, night=1, weekend=1, load=0)
    week = Week(2, shape, [Event("slower query", 3, start_ms)])
    with open_store(db) as store:
        fill(store, spans_of(week))
        points = list(StoredTraffic(store, Caller(), "shop").points(0, end_ms, 10))
        (change,) = find_changes(store, Caller(), Period(None, end_ms), None).items
    assert len(points) == pytest.approx(125, abs=15)
    simulated = {point.start_ms: point.values for point in week.points(0, end_ms, 1000)}
    for point in points:
        assert dict(point.values) == pytest.approx(simulated[point.start_ms], abs=1e-6)
    assert change.stage == "retrieve"
    assert abs(parse_timestamp(change.at) - start_ms) < 10 * MINUTE_MS


def test_a_new_kind_of_error_is_a_change_however_rare_and_an_old_one_is_not(store):
    def failures(error, hours_ago):
        starts = (NOW - round(hours * HOUR_MS) for hours in hours_ago)
        return [s for start in starts for s in job(error=error, start_ms=start, usd=0.001)]

    old = failures("timed out", range(1, 70, 6))
    fill(store, steady(72) + old + failures("unknown field 'tone'", [6, 5, 4, 3, 2]))
    (change,) = find_changes(store, Caller(), Period(), None).items
    assert (change.is_new_error, change.at) == (True, timestamp(NOW - 6 * HOUR_MS))
    assert change.sentence.startswith("extract has a new error, in 5 runs")
    assert change.causes[0].name == "unknown field 'tone'"
    assert wording.address(change).startswith("#/errors?agent_id=app")


@pytest.mark.long
def test_requests_that_begin_to_fail_before_any_stage_are_a_change(store):
    starts = range(NOW - 10 * HOUR_MS, NOW, HOUR_MS // 5)
    fill(store, steady(60) + [span for ms in starts for span in failed_early(1, start_ms=ms)])
    (change,) = find_changes(store, Caller(), Period(), None).items
    assert (change.stage, change.metric, change.causes[0].name) == (None, "failures", "no database")
    assert abs(parse_timestamp(change.at) - starts[0]) < HOUR_MS


def test_a_collector_searches_again_only_for_new_runs_and_within_its_time(store, monkeypatch):
    clock, searched = [0.0], []

    def slow(*arguments):
        searched.append(clock[0])
        clock[0] += 10
        return agents._OfAgent([], [], arguments[-1], now_ms())

    monkeypatch.setattr(agents, "_search", slow)
    monkeypatch.setattr(agents, "monotonic", lambda: clock[0])
    searches = Searches()
    fill(store, jobs(200))
    assert searches.known(store, Caller(), Period(), None) is None
    for _ in range(2):
        searches.changes(store, Caller(), Period(NOW - DAY_MS), None)
    assert len(searched) == 1
    while clock[0] < 5000:
        fill(store, job())
        searches.changes(store, Caller(), Period(), None)
        clock[0] += 100
    assert 0.02 < 10 * len(searched) / clock[0] < 0.035
    so_far = len(searched)
    for _ in range(2):  # as in an import
        fill(store, jobs(100))
        searches.changes(store, Caller(), Period(), None)
    assert len(searched) == so_far + 2
