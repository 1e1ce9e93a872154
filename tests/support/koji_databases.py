"""A database with Koji's tables and row-level security, and an ordinary role to write with."""

import secrets
import uuid
from datetime import UTC, datetime

import psycopg
from psycopg.rows import dict_row

_SCHEMA = """
CREATE TABLE tenants (id uuid PRIMARY KEY);
CREATE TABLE documents (id uuid PRIMARY KEY);
CREATE TABLE jobs (id uuid PRIMARY KEY);
CREATE TABLE traces (
    id uuid PRIMARY KEY,
    tenant_id uuid NOT NULL REFERENCES tenants,
    document_id uuid NOT NULL REFERENCES documents,
    job_id uuid NOT NULL REFERENCES jobs,
    trace_external_id varchar(64) NOT NULL UNIQUE,
    status varchar(16) NOT NULL,
    total_duration_ms integer,
    started_at timestamptz NOT NULL,
    completed_at timestamptz,
    created_at timestamptz NOT NULL DEFAULT now()
);
CREATE TABLE trace_stages (
    id uuid PRIMARY KEY,
    tenant_id uuid NOT NULL REFERENCES tenants ON DELETE CASCADE,
    trace_id uuid NOT NULL REFERENCES traces ON DELETE CASCADE,
    stage_name varchar(64) NOT NULL,
    stage_order integer NOT NULL,
    status varchar(16) NOT NULL,
    started_at timestamptz,
    completed_at timestamptz,
    duration_ms integer,
    summary_json jsonb,
    error_message text
);
CREATE INDEX ON trace_stages (trace_id, stage_order);
"""
_SECURITY = """
ALTER TABLE {table} ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY own ON {table}
    USING (tenant_id = nullif(current_setting('app.current_tenant_id', true), '')::uuid);
GRANT SELECT, INSERT, {change} ON {table} TO {role};
"""


class KojiDatabase:
    def __init__(self, postgres):
        self._owner = postgres.new_database()
        role, self.password = f"writer_{secrets.token_hex(4)}", secrets.token_hex(8)
        self._writer = f"postgresql://{role}:{self.password}@{self._owner.partition('@')[2]}"
        self.administer(f"{_SCHEMA} CREATE ROLE {role} LOGIN PASSWORD '{self.password}'")
        self.administer(_SECURITY.format(table="traces", change="UPDATE", role=role))
        self.administer(_SECURITY.format(table="trace_stages", change="DELETE", role=role))
        self.tenant, self.document, self.job = map(self.add, ("tenants", "documents", "jobs"))

    def administer(self, sql):
        with psycopg.connect(self._owner) as connection:
            connection.execute(sql)

    def add(self, table):
        new = str(uuid.uuid4())
        self.administer(f"INSERT INTO {table} VALUES ('{new}')")
        return new

    def url(self, *more, **options):
        ids = {"tenant_id": self.tenant, "document_id": self.document, "job_id": self.job}
        given = [f"{name}={value}" for name, value in (ids | options).items() if value]
        return f"koji+{self._writer}?" + "&".join([*given, *more])

    def query(self, sql, tenant=None):
        """As the ordinary role, which sees one tenant."""
        with psycopg.connect(self._writer, row_factory=dict_row) as connection:
            scope = "SELECT set_config('app.current_tenant_id', %s, true)"
            connection.execute(scope, [tenant or self.tenant])
            rows = connection.execute(sql).fetchall()
        return [{name: _as_in_json(value) for name, value in row.items()} for row in rows]

    def envelopes(self, tenant=None):
        """The rows put back together, oldest first."""
        stages = {}
        for row in self.query("SELECT * FROM trace_stages ORDER BY stage_order", tenant):
            del row["id"], row["tenant_id"]
            stages.setdefault(row.pop("trace_id"), []).append(row)
        return [
            {
                "version": 1,
                "trace_id": row["trace_external_id"],
                "status": row["status"],
                "started_at": row["started_at"],
                "completed_at": row["completed_at"],
                "duration_ms": row["total_duration_ms"],
                "stages": stages.get(row["id"], []),
            }
            for row in self.query("SELECT * FROM traces ORDER BY created_at", tenant)
        ]


def _as_in_json(value):
    if isinstance(value, datetime):
        return value.astimezone(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
    return str(value) if isinstance(value, uuid.UUID) else value
