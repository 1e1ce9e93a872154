"""API keys. Only a hash is stored; a key has 256 random bits, so a fast hash is enough."""

import hashlib
import re
import secrets
from collections.abc import Iterable
from typing import NamedTuple

from otel_koji.errors import BadInput
from otel_koji.formats import Row
from otel_koji.runs.model import Caller
from otel_koji.store.engines.database import Database
from otel_koji.times import now_ms, timestamp

NAME = re.compile(r"[A-Za-z0-9][\w.:@-]{0,127}", re.ASCII)

Scopes = frozenset[str]
SCOPES = ("send", "read", "erase")
SEND, READ, ERASE = (frozenset({scope}) for scope in SCOPES)
USUAL = SEND | READ


class Grant(NamedTuple):
    caller: Caller
    scopes: Scopes


def check_name(what: str, name: str) -> str:
    if not NAME.fullmatch(name):
        raise BadInput(f"{what} must be 1 to 128 letters, digits and . _ : @ -, not {name!r:.60}")
    return name


class Keys:
    def __init__(self, database: Database) -> None:
        self._database = database

    def create(self, tenant: str, app: str = "", scopes: Iterable[str] = USUAL) -> tuple[str, str]:
        """Return the key's id, and the key, which cannot be shown again."""
        key_id, key = f"key_{secrets.token_hex(6)}", f"okj_{secrets.token_urlsafe(32)}"
        owner, chosen = (check_name("tenant", tenant), app and check_name("app", app)), set(scopes)
        if not chosen or chosen.difference(SCOPES):
            raise BadInput(f"a key's scopes are one or more of {', '.join(SCOPES)}")
        listed = ",".join(scope for scope in SCOPES if scope in chosen)
        with self._database.write() as session:
            columns = ("id", "hash", "tenant", "app", "scopes", "created_ms")
            session.insert("koji_keys", columns, [(key_id, _hash(key), *owner, listed, now_ms())])
        return key_id, key

    def all(self) -> list[Row]:
        with self._database.read() as session:
            rows = session.run(
                "SELECT id, tenant, app, created_ms, revoked_ms, scopes FROM koji_keys"
                " ORDER BY created_ms"
            )
        return [
            {
                "id": key_id,
                "tenant": tenant,
                "app": app or None,
                "created_at": timestamp(created),
                "revoked_at": revoked and timestamp(revoked),
                "scopes": scopes,
            }
            for key_id, tenant, app, created, revoked, scopes in rows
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
        """Whether any key exists. Revoked ones count, so revoking never opens the collector."""
        with self._database.read() as session:
            return bool(session.run("SELECT 1 FROM koji_keys LIMIT 1"))

    def grant(self, key: str) -> Grant | None:
        with self._database.read() as session:
            rows = session.run(
                "SELECT tenant, app, id, scopes FROM koji_keys"
                " WHERE hash = ? AND revoked_ms IS NULL",
                _hash(key),
            )
        return Grant(Caller(*rows[0][:3]), frozenset(rows[0][3].split(","))) if rows else None


def _hash(key: str) -> str:
    return hashlib.sha256(key.encode(errors="replace")).hexdigest()
