"""What outlives deleted runs on purpose, and so must be removed after an erasure."""

from otel_koji.spans.values import parse_object
from otel_koji.store.engines.database import Session
from otel_koji.store.records import counters, rollups

_NO_NAMES = ("", counters.OTHER)


def drop_alerts(session: Session, tenants: list[str], user_id: str) -> None:
    session.run("DELETE FROM koji_alerts WHERE tenant IN ? AND subject = ?", tenants, user_id)
    for message_id, body in session.run("SELECT id, body FROM koji_alert_messages"):
        alert = parse_object(body).get("alert", {})
        if alert.get("subject") == user_id and alert.get("tenant") in tenants:
            session.run("DELETE FROM koji_alert_messages WHERE id = ?", message_id)


def drop_counters(session: Session, tenant: str) -> None:
    """Those under a name that no stored run has any more. It may have been a person's."""
    session.exclude_others("counters")
    named = session.run(
        "SELECT DISTINCT name FROM koji_rollups WHERE tenant = ?"
        " AND dimension IN ('agent', 'stage', 'model') AND agent_id = '' AND width = ?",
        *(tenant, rollups.WIDTHS[0]),
    )
    in_use = {*_NO_NAMES, *(name[: counters.MAX_NAME] for (name,) in named)}
    for key in session.run(f"SELECT {counters.KEY} FROM koji_counters WHERE tenant = ?", tenant):
        if not in_use.issuperset(key[3:]):
            session.run(f"DELETE FROM koji_counters WHERE ({counters.KEY}) = (?,?,?,?,?,?)", *key)
