"""Check each alert rule at intervals, and send the messages that it queues in the store."""

import math
import re
import socket
import threading
import time
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from otel_koji.errors import Refused, Unavailable
from otel_koji.sinks.base import Throttled
from otel_koji.store import Store
from otel_koji.store.state.alerts import Alert
from otel_koji.times import now_ms
from otel_koji_collector.alerts import messages, regressions
from otel_koji_collector.alerts.readings import MAX_FIRING, Window
from otel_koji_collector.alerts.rules import REGRESSIONS, AlertsFile, Rule
from otel_koji_collector.service import metrics, throttled_log

Message = tuple[int, str]  # its id and its body

# Slack takes about one message a second, and answers 429 with a pause to wait for. Messages are
# grouped only for a webhook that has done so, since other receivers expect one alert in each.
_LONGEST_PAUSE_SECONDS, _MOST_PAUSES = 3, 4  # for one rule; longer waits are left to the next check


class Watch:
    """Checks the rules in the background. Links use `own_url` unless the file gives an address."""

    def __init__(self, store: Store, file: AlertsFile, own_url: str) -> None:
        self._store, self._file = store, file
        # A collector that listens on every interface has no one address but its host's name.
        named = re.sub(r"(?<=//)(0\.0\.0\.0|\[::\])(?=:)", socket.gethostname(), own_url)
        self._url = file.dashboard_url or named
        self._stopping = threading.Event()
        self._throttled: set[str] = set()  # webhooks that have asked for a pause
        # A search for regressions can take long, and must not delay the rules that have limits.
        searching = [rule for rule in file.rules if rule.measure == REGRESSIONS]
        self._threads = [
            threading.Thread(target=self._repeat, args=(rules,), name="alerts", daemon=True)
            for rules in ([rule for rule in file.rules if rule not in searching], searching)
            if rules
        ]

    def start(self) -> "Watch":
        for thread in self._threads:
            thread.start()
        return self

    def stop(self, deadline: float) -> None:
        """Wait for a message on its way, which the next start would otherwise send again."""
        self._stopping.set()
        for thread in self._threads:
            thread.join(max(0, deadline - time.monotonic()))

    def check(self, rules: Sequence[Rule] | None = None) -> None:
        """Judge these rules, or all, and send their messages."""
        waiting: list[tuple[Rule, list[Message]]] = []
        for rule in rules or self._file.rules:
            if self._stopping.is_set():
                return
            with _counting_errors(rule):
                if self._store.database.claim(f"alert {rule.name}"):
                    alerts = self._store.alerts
                    for tenant in [rule.tenant] if rule.tenant else alerts.tenants(rule.name):
                        self._judge(rule, tenant)
                    waiting.append((rule, alerts.unsent(rule.name)))
        silent: set[str] = set()  # a webhook that hangs must not hold up each rule in turn
        # A rule with one message goes before a rule with dozens, in case the webhook is slow.
        for rule, unsent in sorted(waiting, key=lambda pair: len(pair[1])):
            with _counting_errors(rule):
                if rule.webhook.location not in silent and not self._send(rule, unsent):
                    silent.add(rule.webhook.location)

    def _review_rules(self) -> None:
        self._store.alerts.forget_others([rule.name for rule in self._file.rules])
        labels = {*self._store.settings.labels, *self._store.label_keys(None)}
        for rule in self._file.rules:
            kind, _, key = (rule.per or "").partition(".")
            if kind == "label" and key not in labels:
                hint = f"no run has the label {key!r} yet; is `--label {key}` missing?"
                throttled_log.warn(f"the alert rule {rule.name!r}", hint)

    def _repeat(self, rules: Sequence[Rule]) -> None:
        with suppress(Unavailable):
            self._review_rules()
        self.check(rules)
        while not self._stopping.wait(self._file.check_every_ms / 1000):
            self.check(rules)

    def _judge(self, rule: Rule, tenant: str) -> None:
        now, alerts = now_ms(), self._store.alerts
        if rule.measure == REGRESSIONS:
            regressions.announce(self._store, rule, tenant, now, self._url)
            return
        window = Window(self._store, rule, tenant, now)
        firing, readings = alerts.firing(rule.name, tenant), window.readings()
        for subject, fired_ms in list(firing.items()):
            reading = readings.get(subject) or window.reading_of(subject)
            if not reading.is_over(rule) and now - fired_ms >= rule.hold_ms:
                alert = Alert(rule.name, tenant, subject)
                body = messages.cleared(rule, alert, reading, fired_ms, now, self._url)
                alerts.change(alert, fires=False, message=body)
                del firing[subject]
        for subject, reading in readings.items():
            is_new = subject not in firing and len(firing) < MAX_FIRING
            if is_new and reading.is_over(rule) and reading.runs >= rule.min_runs:
                alert = Alert(rule.name, tenant, subject)
                culprit = window.culprit(subject, reading)
                body = messages.fired(rule, alert, reading, culprit, now, self._url)
                alerts.change(alert, fires=True, message=body)
                firing[subject] = now

    def _send(self, rule: Rule, unsent: list[Message]) -> bool:
        """Send messages in order, as far as the webhook takes them. Return whether it took all."""
        pauses = 0
        while unsent and not self._stopping.is_set():
            is_grouped = rule.webhook.location in self._throttled
            batch = unsent[: messages.MAX_GROUPED if is_grouped else 1]
            body = messages.grouped([text for _, text in batch]).encode()
            try:
                rule.webhook.send(body, {"idempotency-key": f"{batch[0][0]}-{zlib.crc32(body):x}"})
                metrics.ALERTS_SENT.inc(len(batch))
            except Refused as refusal:
                metrics.ALERT_ERRORS.inc()
                throttled_log.warn(f"the webhook refused a message of {rule.name!r}", refusal)
            except Unavailable as outage:
                metrics.ALERT_ERRORS.inc()
                pause = outage.seconds if isinstance(outage, Throttled) else math.inf
                if isinstance(outage, Throttled):
                    self._throttled.add(rule.webhook.location)
                if pause <= _LONGEST_PAUSE_SECONDS and pauses < _MOST_PAUSES:
                    pauses += 1
                    self._stopping.wait(pause + 0.01)
                    continue
                throttled_log.warn(f"a message of {rule.name!r} waits for its webhook", outage)
                return False
            self._store.alerts.mark_sent(*(message_id for message_id, _ in batch))
            unsent = unsent[len(batch) :]
        return True


@contextmanager
def _counting_errors(rule: Rule) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        metrics.ALERT_ERRORS.inc()
        throttled_log.warn(f"the alert rule {rule.name!r} will be checked again", error)
