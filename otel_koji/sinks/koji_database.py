"""`koji+postgresql://...`: rows in the `traces` and `trace_stages` of an existing Koji database."""

import hashlib
from collections.abc import Sequence
from typing import Any
from uuid import UUID

from otel_koji.errors import BadInput, Refused, Unavailable, import_extra
from otel_koji.formats import Row, koji
from otel_koji.runs.model import DEFAULT_TENANT, Caller, Run
from otel_koji.settings import Settings
from otel_koji.sinks.base import SomeRefused
from otel_koji.sinks.messages import run_key
from otel_koji.spans.values import dump_json
from otel_koji.store.engines.database import POSTGRES_DEFAULTS
from otel_koji.urls import SinkUrl

psycopg = import_extra("psycopg", "postgres")

_ATTRIBUTES = {
    "tenant_id": "koji.tenant.id",
    "document_id": "koji.document.id",
    "job_id": "koji.job.id",
}
# Every setting ends with the transaction, so that a pooler may share the connection.
_BEGIN = """
    SELECT set_config('app.current_tenant_id', %(tenant_id)s::text, true),
        set_config('lock_timeout', '10s', true),
        CASE current_setting('synchronous_commit')
            WHEN 'off' THEN set_config('synchronous_commit', 'on', true) END
"""
_LOCK = "SELECT pg_advisory_xact_lock(hashtextextended(%(id)s::text, 0))"
_FIND = """
    SELECT s.id FROM traces t LEFT JOIN trace_stages s ON s.trace_id = t.id WHERE t.id = %(id)s
"""
# DO NOTHING also gives way to a row that row-level security hides.
_INSERT = """
    INSERT INTO traces (id, tenant_id, document_id, job_id, trace_external_id,
        status, total_duration_ms, started_at, completed_at)
    VALUES (%(id)s, %(tenant_id)s, %(document_id)s, %(job_id)s, %(trace_id)s,
        %(status)s, %(duration_ms)s, %(started_at)s, %(completed_at)s)
    ON CONFLICT DO NOTHING
"""
_UPDATE = """
    UPDATE traces SET document_id = %(document_id)s, job_id = %(job_id)s, status = %(status)s,
        total_duration_ms = %(duration_ms)s, started_at = %(started_at)s,
        completed_at = %(completed_at)s
    WHERE id = %(id)s
"""
_DELETE = "DELETE FROM traces WHERE id = %(id)s"
_EMPTY = "UPDATE traces SET status = 'complete', total_duration_ms = 0 WHERE id = %(id)s"
_DELETE_STAGES = "DELETE FROM trace_stages WHERE trace_id = %(id)s"
_INSERT_STAGE = """
    INSERT INTO trace_stages (id, tenant_id, trace_id, stage_name, stage_order,
        status, started_at, completed_at, duration_ms, summary_json, error_message)
    VALUES (%(id)s, %(tenant_id)s, %(trace_id)s, %(stage_name)s, %(stage_order)s,
        %(status)s, %(started_at)s, %(completed_at)s, %(duration_ms)s, %(summary_json)s,
        %(error_message)s)
"""
# The tables have no column for a revision, so it is kept in the last bits of each stage's id.
_REVISION_BITS = 2**32 - 1
_NAME_WIDTH = 64


def open_sink(url: SinkUrl, settings: Settings) -> "KojiDatabaseSink":
    tenants = {}
    for option in url.take_all("tenant_id"):
        name, _, text = option.rpartition(":")
        tenants[name or DEFAULT_TENANT] = _option_uuid(url, "tenant_id", text)
    defaults = {
        column: _option_uuid(url, column, given)
        for column in ("document_id", "job_id")
        if (given := url.take(column)) is not None
    }
    try:
        given_options = psycopg.conninfo.conninfo_to_dict(
            "postgresql:" + url.with_rest().partition(":")[2]
        )
    except (psycopg.Error, ValueError):
        # Its message would quote the part at fault, which may be the password.
        raise BadInput(f"{url}: not a valid Postgres URL, or an unknown option") from None
    if url.rest.count("@") > 1 or "@" in given_options.get("dbname", ""):
        raise BadInput(f"{url}: in a password, write @ as %40 and / as %2F")
    return KojiDatabaseSink(url, POSTGRES_DEFAULTS | given_options, tenants, defaults)


class KojiDatabaseSink:
    def __init__(
        self,
        url: SinkUrl,
        options: dict[str, Any],
        tenants: dict[str, UUID],
        defaults: dict[str, UUID],
    ) -> None:
        self._url, self._options = url, options
        self._tenants, self._defaults = tenants, defaults
        self._connection: Any = None

    def write(self, runs: Sequence[Run]) -> None:
        refused = []
        for run in runs:
            try:
                self._write_one(run)
            except Refused as refusal:
                refused.append((run, self._url.scrub(refusal)))
        if refused:
            raise SomeRefused(refused)

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            connection.close()

    def _write_one(self, run: Run) -> None:
        named = {column: _named_by(run, column) for column in ("document_id", "job_id")}
        ids = {column: value or self._defaults.get(column) for column, value in named.items()}
        tenant_id = self._tenant_of(run)
        row = koji.trace(run) | ids
        row |= {"tenant_id": tenant_id, "id": _derived_uuid(f"{tenant_id}/{run_key(run)}")}
        try:
            if self._connection is None:
                self._connection = psycopg.connect(prepare_threshold=None, **self._options)
                self._connection.isolation_level = psycopg.IsolationLevel.READ_COMMITTED
            with self._connection.transaction(), self._connection.cursor() as cursor:
                (_delete if run.withdrawn else _store)(cursor, row, run.revision)
        except psycopg.Error as error:
            cause = error.diag.message_primary or error
            if (column := error.diag.column_name) in ids and ids[column] is None:
                raise Refused(_how_to_give(column)) from None
            if _blames_the_run(error, [column for column, value in named.items() if value]):
                raise Refused(cause) from None
            self.close()
            raise Unavailable(self._url.scrub(cause)) from None

    def _tenant_of(self, run: Run) -> UUID:
        """The sender's key decides. Only the application's own spans, in process, may choose."""
        caller, claimed = run.caller, _named_by(run, "tenant_id")
        allowed = self._tenants.get(caller.tenant) or _as_uuid(caller.tenant)
        if allowed is None:
            if run.ingested_ms is not None or caller != Caller():
                raise Refused(f"the sink's URL has no tenant_id={caller.tenant}:UUID")
            if claimed is None:
                raise Refused(_how_to_give("tenant_id"))
            return claimed
        if claimed not in (None, allowed):
            raise Refused(f"{_ATTRIBUTES['tenant_id']} names a tenant that is not the sender's")
        return allowed


def _delete(cursor: Any, row: Row, revision: int) -> None:
    """Delete a withdrawn run, unless a later revision has brought it back."""
    cursor.execute(_BEGIN, row)
    cursor.execute(_LOCK, row)
    found = cursor.execute(_FIND, row).fetchall()
    if all((stage_id.int & _REVISION_BITS) < revision for (stage_id,) in found if stage_id):
        cursor.execute(_DELETE_STAGES, row)
        # The sink needed no right to delete a trace before, and may not have been given it.
        (may_delete,) = cursor.execute("SELECT has_table_privilege('traces', 'DELETE')").fetchone()
        cursor.execute(_DELETE if may_delete else _EMPTY, row)


def _store(cursor: Any, row: Row, revision: int) -> None:
    cursor.execute(_BEGIN, row)
    cursor.execute(_LOCK, row)
    if found := cursor.execute(_FIND, row).fetchall():
        stored = [stage_id.int & _REVISION_BITS for (stage_id,) in found if stage_id]
        if min(stored, default=-1) >= revision:
            return
        cursor.execute(_UPDATE, row)
        cursor.execute(_DELETE_STAGES, row)
    elif not cursor.execute(_INSERT, row).rowcount:
        longer = {"trace_id": f"{row['trace_id']}_{row['id'].hex}"}
        if not cursor.execute(_INSERT, row | longer).rowcount:
            raise Refused(f"another row of traces conflicts with {longer['trace_id']}")
    stages = []
    for stage in row["stages"]:
        stem = _derived_uuid(f"{row['id']}/{stage['stage_order']}").int & ~_REVISION_BITS
        keys = {
            "id": UUID(int=stem | revision),
            "tenant_id": row["tenant_id"],
            "trace_id": row["id"],
        }
        name, summary = stage["stage_name"], stage["summary_json"]
        if len(name) > _NAME_WIDTH:
            name, summary = name[:_NAME_WIDTH], summary | {"full_stage_name": name}
        fitted = {"stage_name": name, "summary_json": dump_json(summary).decode()}
        stages.append(stage | keys | fitted)
    cursor.executemany(_INSERT_STAGE, stages)


def _blames_the_run(error: Any, columns_from_run: list[str]) -> bool:
    if isinstance(error, psycopg.errors.ForeignKeyViolation):
        # A row that the URL names and the database lacks would fail every run: that is an outage.
        about = f"{error.diag.constraint_name} {error.diag.message_detail}"
        missing = [column for column in _ATTRIBUTES if column.removesuffix("_id") in about]
        return bool(set(missing or _ATTRIBUTES) & set(columns_from_run))
    limits = psycopg.errors.CheckViolation, psycopg.errors.ProgramLimitExceeded
    return isinstance(error, (psycopg.DataError, *limits))


def _named_by(run: Run, column: str) -> UUID | None:
    """The id on the run's first span to have one, else on its first resource to have one."""
    name, spans = _ATTRIBUTES[column], run.spans
    for attributes in [s.attributes for s in spans] + [s.origin.resource for s in spans]:
        if name in attributes:
            if (found := _as_uuid(attributes[name])) is None:
                raise Refused(f"{name} is not a UUID")
            return found
    return None


def _how_to_give(column: str) -> str:
    return f"the run has no {_ATTRIBUTES[column]} attribute, and the sink's URL no {column}"


def _as_uuid(value: object) -> UUID | None:
    try:
        return UUID(value) if isinstance(value, str) else None
    except ValueError:
        return None


def _option_uuid(url: SinkUrl, name: str, text: str) -> UUID:
    if (found := _as_uuid(text)) is None:
        raise BadInput(f"{url}: {name} must be a UUID, not {text!r:.60}")
    return found


def _derived_uuid(name: str) -> UUID:
    """In the form of the random ones that Koji makes, but the same after a retry."""
    return UUID(bytes=hashlib.sha256(name.encode()).digest()[:16], version=4)
