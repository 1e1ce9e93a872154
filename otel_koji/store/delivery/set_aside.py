"""What destinations refused, put back in their queues."""

from otel_koji.store.engines.database import Database
from otel_koji.times import now_ms

_A_TRANSACTION = 5000


def counts(database: Database) -> dict[str, int]:
    """Return the number of items set aside, by the destination's name."""
    with database.read() as session:
        return dict(
            session.run(
                "SELECT d.name, count(*) FROM koji_set_aside a"
                " JOIN koji_destinations d ON d.id = a.destination GROUP BY d.name ORDER BY 1"
            )
        )


def queue_again(database: Database, name: str) -> int:
    """Return how many. One that is refused again meanwhile stays aside."""
    started_ms, moved = now_ms(), 0
    while True:
        with database.write() as session:
            destination = session.value("SELECT id FROM koji_destinations WHERE name = ?", name)
            earlier = "FROM koji_set_aside WHERE destination = ? AND at_ms < ?"
            items = session.run(
                f"DELETE {earlier} AND trace_ref IN (SELECT trace_ref {earlier} LIMIT ?)"
                " RETURNING trace_ref, item",
                *(destination, started_ms) * 2,
                _A_TRANSACTION,
            )
            rows = [(destination, *item, started_ms) for item in items]
            session.insert("koji_outbox", ("destination", "trace_ref", "item", "due_ms"), rows)
        if not items:
            return moved
        moved += len(items)
