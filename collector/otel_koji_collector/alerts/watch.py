"""Judge each rule again and again, and send the messages that its changes leave in the store."""

import re
import socket
import threading
import time
import zlib
from contextlib import suppress

from otel_koji.errors import Refused, Unavailable
from otel_koji.store import Store
from otel_koji.store.state.alerts import Alert
from otel_koji.times import now_ms
from otel_koji_collector.alerts import messages
from otel_koji_collector.alerts.readings import MAX_FIRING, Window
from otel_koji_collector.alerts.rules import AlertsFile, Rule
from otel_koji_collector.service import metrics, throttled_log


class Watch:
    """`own_url` is for the links, unless the file gives the dashboard's address."""

    def __init__(self, store: Store, file: AlertsFile, own_url: str) -> None:
        self._store, self._file = store, file
        # A collector that listens on every interface has no one address but its host's name.
        named = re.sub(r"(?<=//)(0\.0\.0\.0|\[::\])(?=:)", socket.gethostname(), own_url)
        self._url = file.dashboard_url or named
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._repeat, name="alerts", daemon=True)

    def start(self) -> "Watch":
        self._thread.start()
        return self

    def stop(self, deadline: float) -> None:
        """Wait for a message on its way, which the next start would otherwise send again."""
        self._stopping.set()
        self._thread.join(max(0, deadline - time.monotonic()))

    def check(self) -> None:
        silent: set[str] = set()  # a webhook that hangs must not hold up each rule in turn
        for rule in self._file.rules:
            try:
                if self._stopping.is_set() or not self._store.database.claim(f"alert {rule.name}"):
                    continue
                for tenant in (
                    [rule.tenant] if rule.tenant else self._store.alerts.tenants(rule.name)
                ):
                    self._judge(rule, tenant)
                if rule.webhook.location not in silent and not self._send(rule):
                    silent.add(rule.webhook.location)
            except Exception as error:
                metrics.ALERT_ERRORS.inc()
                throttled_log.warn(f"the alert rule {rule.name!r} will be checked again", error)

    def _review_rules(self) -> None:
        self._store.alerts.forget_others([rule.name for rule in self._file.rules])
        labels = {*self._store.settings.labels, *self._store.label_keys(None)}
        for rule in self._file.rules:
            kind, _, key = (rule.per or "").partition(".")
            if kind == "label" and key not in labels:
                hint = f"no run has the label {key!r} yet; is `--label {key}` missing?"
                throttled_log.warn(f"the alert rule {rule.name!r}", hint)

    def _repeat(self) -> None:
        with suppress(Unavailable):
            self._review_rules()
        self.check()
        while not self._stopping.wait(self._file.check_every_ms / 1000):
            self.check()

    def _judge(self, rule: Rule, tenant: str) -> None:
        now, alerts = now_ms(), self._store.alerts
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

    def _send(self, rule: Rule) -> bool:
        """In order, and as far as the webhook takes them; return whether it took them all."""
        for message_id, text in self._store.alerts.unsent(rule.name):
            if self._stopping.is_set():
                break
            body = text.encode()
            try:
                rule.webhook.send(body, {"idempotency-key": f"{message_id}-{zlib.crc32(body):x}"})
                metrics.ALERTS_SENT.inc()
            except Refused as refusal:
                metrics.ALERT_ERRORS.inc()
                throttled_log.warn(f"the webhook refused a message of {rule.name!r}", refusal)
            except Unavailable as outage:
                metrics.ALERT_ERRORS.inc()
                throttled_log.warn(f"a message of {rule.name!r} waits for its webhook", outage)
                return False
            self._store.alerts.mark_sent(message_id)
        return True
