"""The rule that needs no threshold: one message for each regression that `changes` finds."""

import json
from collections import defaultdict

from otel_koji.runs.model import Caller
from otel_koji.store import Store
from otel_koji.store.state.alerts import Alert
from otel_koji.times import parse_timestamp
from otel_koji_collector.alerts import messages
from otel_koji_collector.alerts.rules import Rule
from otel_koji_collector.changes import wording
from otel_koji_collector.changes.agents import Period, searches_of
from otel_koji_collector.changes.history import DAY_MS, WEEK_MS
from otel_koji_collector.changes.results import Change

# A regression's start is an estimate, which moves as more runs come. One that has been announced
# is recognised within this distance.
_SAME_MS = 2 * DAY_MS

Place = tuple[str | None, str | None]  # an agent and a stage


def announce(store: Store, rule: Rule, tenant: str, now_ms: int, url: str) -> None:
    """Queue a message for each lasting regression of the last week that has not had one.

    The figures of one stage that got worse together are one regression.
    """
    found = searches_of(store).changes(store, Caller(tenant), Period(), rule.agent_id)
    regressions: dict[Place, dict[int, list[Change]]] = defaultdict(lambda: defaultdict(list))
    for change in wording.without_repeats(found.items):
        if change.verdict == "worse":
            regressions[change.agent_id, change.stage][parse_timestamp(change.at)].append(change)
    for subject, fired_ms in store.alerts.firing(rule.name, tenant).items():
        if now_ms - fired_ms > WEEK_MS + _SAME_MS:
            store.alerts.forget(Alert(rule.name, tenant, subject))
        elif told := _read_subject(subject):
            own, at_ms = regressions[told[0]], told[1]
            nearest = min(own, key=lambda time: abs(time - at_ms), default=None)
            if nearest is not None and abs(nearest - at_ms) <= _SAME_MS:
                del own[nearest]
    for place, by_time in regressions.items():
        for at_ms, changes in sorted(by_time.items()):
            if lasting := [change for change in changes if not change.ended_at]:
                alert = Alert(rule.name, tenant, json.dumps([*place, at_ms]))
                body = messages.regression(rule, alert, lasting, now_ms, url)
                store.alerts.change(alert, fires=True, message=body)


def _read_subject(subject: str) -> tuple[Place, int] | None:
    """None for what another kind of rule left under the same name."""
    try:
        agent, stage, at_ms = json.loads(subject)
        return (agent, stage), int(at_ms)
    except (ValueError, TypeError):
        return None
