"""The store's tables, and the migrations that bring an older store up to date.

A released migration is never edited: a change is a new version. A version is the scripts in `sql/`
that begin with its number, in the order of their names. Both engines share them, but for a few
words and for those named `*.sqlite.sql` or `*.postgres.sql`.
"""

import logging
from collections.abc import Callable, Sequence
from importlib.resources import files

from otel_koji.errors import BadInput, Unavailable
from otel_koji.store.engines.database import Database, Session

logger = logging.getLogger("otel_koji")

VERSION = 3

# The part of a migration that SQL cannot do. It is given the version that the store had before.
Step = Callable[[Session, int], None]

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


def migrate(database: Database, *, create: bool, steps: Sequence[Step] = ()) -> None:
    """Bring the store to this release's version, in one transaction.

    When an older store is upgraded, `steps` run in that transaction, after all the scripts.
    """
    with database.read() as session:
        found = _version(database, session, create)
    if found == VERSION:
        return
    if found:
        logger.warning("upgrading %s to schema version %d", database.label, VERSION)
    try:
        _upgrade(database, create, steps)
    except Unavailable as error:
        if not found:
            raise
        raise Unavailable(
            f"{error}. It is left at schema version {found}: this release must be able to write "
            "to it once, with other writers stopped"
        ) from None


def _upgrade(database: Database, create: bool, steps: Sequence[Step]) -> None:
    is_postgres = database.dialect == "postgres"
    with database.write() as session:
        if is_postgres:  # building indexes is slow, and so is waiting for another collector to
            session.run("SET LOCAL statement_timeout = 0; SET LOCAL lock_timeout = 0")
        session.exclude_others("migration")
        if is_postgres:  # while we wait for a table's lock, every other query queues behind us
            session.run("SET LOCAL lock_timeout = '10s'")
        version = _version(database, session, create)
        for number in range(version + 1, VERSION + 1):
            _apply(session, number, database.dialect)
        if 0 < version < VERSION:
            for step in steps:
                step(session, version)
        session.run("UPDATE koji_schema SET version = ?", VERSION)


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
    if version > VERSION:
        raise BadInput(
            f"{database.label} was written by a newer otel-koji (schema version {version}; this "
            f"release knows {VERSION}); upgrade otel-koji to open it"
        )
    return version


def _apply(session: Session, version: int, dialect: str) -> None:
    for script in sorted(files("otel_koji.store").joinpath("sql").iterdir(), key=str):
        stem, *engine, _ = script.name.split(".")
        if stem.startswith(f"{version:03}_") and engine in ([], [dialect]):
            _run_script(session, script.read_text(), dialect)


def _run_script(session: Session, script: str, dialect: str) -> None:
    for statement in script.format(**_WORDS[dialect]).split(";\n"):
        if statement.strip():
            session.run(statement)
