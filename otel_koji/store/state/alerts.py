"""Which alerts are firing. A change and its message are one transaction, so it is sent once."""

from collections.abc import Sequence
from typing import NamedTuple

from otel_koji.store.engines.database import Database
from otel_koji.times import now_ms

_FORGET_MS = 7 * 86_400_000


class Alert(NamedTuple):
    rule: str
    tenant: str
    subject: str  # the agent, user or label's value; empty for a rule on all runs


class Alerts:
    def __init__(self, database: Database) -> None:
        self._database = database

    def tenants(self, rule: str) -> list[str]:
        """The tenants that have runs, or that have an alert of this rule to clear."""
        sql = "SELECT tenant FROM koji_profiles UNION SELECT tenant FROM koji_alerts WHERE rule = ?"
        with self._database.read() as session:
            return sorted(tenant for (tenant,) in session.run(sql, rule))

    def firing(self, rule: str, tenant: str) -> dict[str, int]:
        """Each subject, and when it fired."""
        sql = "SELECT subject, fired_ms FROM koji_alerts WHERE rule = ? AND tenant = ?"
        with self._database.read() as session:
            return dict(session.run(sql, rule, tenant))

    def change(self, alert: Alert, *, fires: bool, message: str) -> None:
        """Queue the message, unless another collector has made the same change."""
        now = now_ms()
        with self._database.write() as session:
            if fires:
                columns, tail = (*Alert._fields, "fired_ms"), "ON CONFLICT DO NOTHING RETURNING 1"
                changed = session.insert("koji_alerts", columns, [(*alert, now)], tail)
            else:
                sql = (
                    "DELETE FROM koji_alerts WHERE (rule, tenant, subject) = (?, ?, ?) RETURNING 1"
                )
                changed = session.run(sql, *alert)
            if changed:
                row = alert.rule, now, message
                session.insert("koji_alert_messages", ("rule", "created_ms", "body"), [row])

    def forget(self, alert: Alert) -> None:
        """Clear an alert without a message."""
        with self._database.write() as session:
            session.run("DELETE FROM koji_alerts WHERE (rule, tenant, subject) = (?, ?, ?)", *alert)

    def unsent(self, rule: str) -> list[tuple[int, str]]:
        """The oldest messages, each with its id."""
        sql = "SELECT id, body FROM koji_alert_messages WHERE rule = ? ORDER BY id LIMIT 200"
        with self._database.read() as session:
            return session.run(sql, rule)

    def mark_sent(self, *message_ids: int) -> None:
        with self._database.write() as session:
            session.run("DELETE FROM koji_alert_messages WHERE id IN ?", list(message_ids))

    def forget_others(self, rules: Sequence[str]) -> None:
        """Drop what rules that are no longer in the file left behind over a week ago."""
        with self._database.write() as session:
            for table, moment in (
                ("koji_alerts", "fired_ms"),
                ("koji_alert_messages", "created_ms"),
            ):
                sql = f"DELETE FROM {table} WHERE {moment} < ? AND NOT (rule IN ?)"
                session.run(sql, now_ms() - _FORGET_MS, list(rules))
