"""The store's tables, and the migrations that bring an older store up to date.

A released migration is never edited: a change is a new entry at the end of `MIGRATIONS`. Each is
a script in `sql/`, shared by both engines but for a few words and the views.
"""

from importlib.resources import files

from otel_koji.errors import BadInput
from otel_koji.store.engines.database import Database, Session

MIGRATIONS = (("001_tables.sql", "001_views.{dialect}.sql"),)

_WORDS = {
    # AUTOINCREMENT, because live views rely on an id never being used again.
    "sqlite": {
        "id": "INTEGER PRIMARY KEY AUTOINCREMENT",
        "bytes": "BLOB",
        "clustered": "WITHOUT ROWID",
    },
    "postgres": {
        "id": "BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY",
        "bytes": "BYTEA",
        "clustered": "",
    },
}
_VIEWS = {"traces", "trace_stages", "silver_traces", "llm_calls"}


def migrate(database: Database, *, create: bool) -> None:
    """Bring the store to this release's version, in one transaction."""
    with database.read() as session:
        if _version(database, session, create) == len(MIGRATIONS):
            return
    with database.write() as session:
        session.exclude_others("migration")
        version = _version(database, session, create)
        for scripts in MIGRATIONS[version:]:
            for script in scripts:
                _run_script(session, script.format(dialect=database.dialect), database.dialect)
        session.run("UPDATE koji_schema SET version = ?", len(MIGRATIONS))


def _version(database: Database, session: Session, create: bool) -> int:
    tables = database.tables(session)
    if "koji_schema" not in tables:
        if clash := sorted(tables & _VIEWS):
            raise BadInput(
                f"{database.label} already has a table {clash[0]!r} that is not otel-koji's; give "
                "the store a database or schema of its own"
            )
        if not create:
            raise BadInput(f"{database.label} is not an otel-koji store")
        return 0
    version = int(session.value("SELECT version FROM koji_schema"))
    if version > len(MIGRATIONS):
        raise BadInput(
            f"{database.label} was written by a newer otel-koji (schema version {version}; this "
            f"release knows {len(MIGRATIONS)}); upgrade otel-koji to open it"
        )
    return version


def _run_script(session: Session, name: str, dialect: str) -> None:
    script = files("otel_koji.store").joinpath("sql", name).read_text().format(**_WORDS[dialect])
    for statement in script.split(";\n"):
        if statement.strip():
            session.run(statement)
