"""The alerts file: as people save it, and with each mistake named."""

import json
import re

import pytest

from otel_koji.errors import BadInput
from otel_koji_collector.alerts.rules import read_alerts
from tests.support.collectors import cli
from tests.support.servers import ROOT

HOOK = "http://127.0.0.1:9/hook"
RULE = {"name": "spend", "spend_usd": 5, "window": "1h"}


def read(tmp_path, rule=RULE, **top):
    path = tmp_path / "alerts.json"
    rule = {key: value for key, value in rule.items() if value is not None}
    path.write_text(json.dumps({"webhook": HOOK, "rules": [rule]} | top))
    return read_alerts(path)


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\n")])
def test_the_documented_file_is_read_however_it_was_saved(tmp_path, encoding, newline):
    text = re.search(r"```toml\n(.*?)```", (ROOT / "docs/monitoring.md").read_text(), re.S)[1]
    (tmp_path / "alerts.toml").write_text(text, encoding=encoding, newline=newline)
    rules = read_alerts(tmp_path / "alerts.toml").rules
    assert [(r.measure, r.limit, r.window_ms, r.per, r.agent_id, r.min_runs) for r in rules] == [
        ("regressions", 0, 604_800_000, None, None, 5),
        ("spend_usd", 5, 3_600_000, "user", None, 1),
        ("failure_rate", 0.1, 900_000, "agent", None, 5),
        ("p95", 20_000, 900_000, None, "support", 5),
    ]


@pytest.mark.parametrize(
    ("measure", "written", "limit"),
    [
        *[("spend_usd", x, 2.5) for x in (2.5, "2.50", "$2.5")],
        *[("spend_usd", x, x) for x in (0, 100.0, 1e-7)],
        *[("failure_rate", x, 0.05) for x in (0.05, "5%", " 5 %")],
        ("p95", "1.5 s", 1500),
    ],
)
def test_a_limit_is_read_as_people_write_it(tmp_path, measure, written, limit):
    assert read(tmp_path, RULE | {"spend_usd": None, measure: written}).rules[0].limit == limit


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"windw": "1h"}, "unknown key 'windw'; did you mean window?"),
        ({"window": None}, "needs a window"),
        ({"window": 60}, "window: '60' is not a duration"),
        ({"window": "1000d"}, "window: expected a duration from 1s to 31d"),
        ({"name": None}, "needs a name"),
        ({"name": "a\x1b[2J"}, "name: expected a line"),
        ({"p95": "1s"}, "exactly one of"),
        ({"spend_usd": None}, "exactly one of"),
        ({"spend_usd": None, "regressions": True}, "window: a rule on regressions has no use"),
        ({"spend_usd": None, "regressions": False}, "expected true"),
        *[({"spend_usd": x}, "is not a sum") for x in (-1, "1,500", True, float("nan"), [5])],
        ({"spend_usd": None, "failure_rate": 5}, "is not a rate under 100%"),
        ({"spend_usd": None, "p95": "1s", "per": "user"}, "can only be judged"),
        ({"per": "customer"}, '"label.KEY"'),
        ({"min_runs": 0}, "min_runs: expected a whole number"),
        ({"check_every": "1s"}, "belongs above the first"),
        ({"webhook": "file:secret"}, "webhook: expected a URL"),
    ],
)
def test_a_bad_rule_is_refused_by_its_number_and_key(tmp_path, change, cause):
    with pytest.raises(BadInput, match=rf"alerts.json: rule 1: .*{re.escape(cause)}") as refusal:
        read(tmp_path, RULE | change)
    assert "secret" not in str(refusal.value)


@pytest.mark.parametrize(
    ("top", "cause"),
    [
        ({"rules": []}, "needs a list of rules"),
        ({"rules": [RULE] * 2}, "rule 2: an earlier rule is also named 'spend'"),
        ({"rules": [RULE] * 101}, "the limit is 100"),
        ({"webhook": None}, "needs a webhook"),
        ({"dashboard_url": "javascript:1"}, "dashboard_url: expected a URL"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, top, cause):
    with pytest.raises(BadInput, match=cause):
        read(tmp_path, **top)


def test_serve_refuses_a_bad_file_before_it_makes_a_store(tmp_path):
    read(tmp_path, RULE | {"window": "1h"})
    path = tmp_path / "alerts.json"
    path.write_text(path.read_text().replace("1h", "soon"))
    ports = "--http", "127.0.0.1:0", "--grpc", "127.0.0.1:0"
    done = cli("serve", "--db", tmp_path / "koji.db", "--alerts", path, *ports, status=1)
    assert "rule 1: window: 'soon'" in done.stderr
    assert not (tmp_path / "koji.db").exists()
