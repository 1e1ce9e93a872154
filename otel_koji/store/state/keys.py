"""API keys. Only a hash is stored; a key has 256 random bits, so a fast hash is enough."""

import hashlib
import re
import secrets

from otel_koji.errors import BadInput
from otel_koji.formats import Row
from otel_koji.runs.model import Caller
from otel_koji.store.engines.database import Database
from otel_koji.times import now_ms, timestamp

NAME = re.compile(r"[A-Za-z0-9][\w.:@-]{0,127}", re.ASCII)


def check_name(what: str, name: str) -> str:
    if not NAME.fullmatch(name):
        raise BadInput(f"{what} must be 1 to 128 letters, digits and . _ : @ -, not {name!r:.60}")
    return name


class Keys:
    def __init__(self, database: Database) -> None:
        self._database = database

    def create(self, tenant: str, app: str = "") -> tuple[str, str]:
        """Return the key's id, and the key, which cannot be shown again."""
        key_id, key = f"key_{secrets.token_hex(6)}", f"okj_{secrets.token_urlsafe(32)}"
        scope = check_name("tenant", tenant), app and check_name("app", app)
        with self._database.write() as session:
            columns = ("id", "hash", "tenant", "app", "created_ms")
            session.insert("koji_keys", columns, [(key_id, _hash(key), *scope, now_ms())])
        return key_id, key

    def all(self) -> list[Row]:
        with self._database.read() as session:
            rows = session.run(
                "SELECT id, tenant, app, created_ms, revoked_ms FROM koji_keys ORDER BY created_ms"
            )
        return [
            {
                "id": key_id,
                "tenant": tenant,
                "app": app or None,
                "created_at": timestamp(created),
                "revoked_at": revoked and timestamp(revoked),
            }
            for key_id, tenant, app, created, revoked in rows
        ]

    def revoke(self, id_or_key: str) -> str:
        with self._database.write() as session:
            key_id: str | None = session.value(
                "UPDATE koji_keys SET revoked_ms = coalesce(revoked_ms, ?)"
                " WHERE id = ? OR hash = ? RETURNING id",
                *(now_ms(), id_or_key, _hash(id_or_key)),
            )
        if key_id is None:
            raise BadInput("there is no such key; `otel-koji keys list` shows their ids")
        return key_id

    def exist(self) -> bool:
        """Revoked ones count: revoking the last key must not open the collector."""
        with self._database.read() as session:
            return bool(session.run("SELECT 1 FROM koji_keys LIMIT 1"))

    def holder(self, key: str) -> Caller | None:
        with self._database.read() as session:
            sql = "SELECT tenant, app, id FROM koji_keys WHERE hash = ? AND revoked_ms IS NULL"
            rows = session.run(sql, _hash(key))
        return Caller(*rows[0]) if rows else None


def _hash(key: str) -> str:
    return hashlib.sha256(key.encode(errors="replace")).hexdigest()
