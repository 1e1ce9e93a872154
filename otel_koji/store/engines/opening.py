"""Choose the engine for a path or URL."""

from otel_koji.errors import BadInput
from otel_koji.store.engines.database import Database


def open_database(location: str, *, create: bool = True) -> Database:
    """Check a path or URL, and return its database. No connection is made yet."""
    scheme, separator, rest = location.partition("://")
    if separator and scheme in ("postgres", "postgresql"):
        from otel_koji.store.engines.postgres import Postgres

        return Postgres(location)
    from otel_koji.store.engines.sqlite import SQLite

    if not separator and not location.startswith("sqlite:"):
        return SQLite(location, create)
    if scheme == "sqlite" and rest.startswith("/"):
        return SQLite(rest[1:], create)
    raise BadInput(
        f"a store cannot be at a {location.partition(':')[0][:20]}: address of this form; give a "
        "path, sqlite:///relative.db, sqlite:////absolute.db or postgresql://user@host/database"
    )
