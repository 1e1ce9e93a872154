"""Who is calling: an API key's holder, a JWT's subject, or anyone on an open collector."""

import asyncio
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from otel_koji.errors import BadInput, import_extra
from otel_koji.runs.model import Caller
from otel_koji.spans.values import clean_text
from otel_koji.store import Store
from otel_koji.store.keys import NAME

_PUBLIC_KEY_ALGORITHMS = ["RS256", "RS384", "RS512", "PS256", "ES256", "ES384", "ES512", "EdDSA"]
_SHORTEST_SECRET = 32


class Denied(Exception):
    """The credentials are missing or not accepted."""


def presented_token(headers: Mapping[str, Any]) -> str | None:
    """From `X-API-Key` or a Bearer `Authorization`; gRPC's metadata has the same names."""
    scheme, _, bearer = str(headers.get("authorization", "")).strip().partition(" ")
    key = str(headers.get("x-api-key", "")).strip()
    return key or (bearer.strip() if scheme.lower() == "bearer" else "") or None


class TokenVerifier:
    """Checks JWTs against a file: a PEM public key, a JWK set, or a shared secret."""

    def __init__(self, key_file: Path, audience: str | None, issuer: str | None) -> None:
        self._jwt = jwt = import_extra("jwt", "collector")
        self._expected = {"audience": audience, "issuer": issuer}
        try:
            material = key_file.read_text(encoding="utf-8-sig").strip()
            self._keys: list[tuple[Any, list[str]]]
            if material.startswith("{"):
                found = jwt.PyJWKSet.from_json(material).keys
                self._keys = [(key.key, [key.algorithm_name]) for key in found]
            elif "-----BEGIN" in material:
                from cryptography.hazmat.primitives.serialization import load_pem_public_key

                self._keys = [(load_pem_public_key(material.encode()), _PUBLIC_KEY_ALGORITHMS)]
            elif len(material) >= _SHORTEST_SECRET:
                self._keys = [(material, ["HS256", "HS384", "HS512"])]
            else:
                raise ValueError(f"a shared secret needs {_SHORTEST_SECRET} characters or more")
        except (OSError, ValueError, jwt.PyJWTError) as error:
            raise BadInput(f"--jwt-key {key_file}: {error}") from None

    def caller(self, token: str) -> Caller:
        reason: object = None
        for key, algorithms in self._keys:
            try:
                claims = self._jwt.decode(
                    token, key, algorithms, options={"require": ["exp"]}, **self._expected
                )
            except (self._jwt.PyJWTError, ValueError, TypeError, RecursionError) as error:
                reason = reason if isinstance(reason, self._jwt.ExpiredSignatureError) else error
                continue
            tenant, app = claims.get("tenant_id"), claims.get("app_id") or ""
            if not all(isinstance(x, str) and NAME.fullmatch(x) for x in (tenant, app or "any")):
                raise Denied("the token needs a tenant_id claim, and any app_id, as plain names")
            return Caller(tenant, app, subject=clean_text(claims.get("sub") or "")[:255])
        raise Denied(f"the token is not accepted: {clean_text(str(reason))[:100]}")


class Access:
    def __init__(self, store: Store, verifier: TokenVerifier | None = None) -> None:
        self._store, self._verifier = store, verifier
        self._closed = verifier is not None

    def is_open(self) -> bool:
        # Asked each time until a key exists, so that the first key closes a running collector.
        self._closed = self._closed or self._store.keys.exist()
        return not self._closed

    async def identify(self, token: str | None) -> Caller | None:
        """None means that the collector is open. Raises `Denied` or `Unavailable`."""
        if self._store.database.dialect == "sqlite":
            return self._identify(token)  # a local read is quicker than a hop to a thread
        return await asyncio.to_thread(self._identify, token)

    def _identify(self, token: str | None) -> Caller | None:
        if self.is_open():
            return None
        if not token:
            raise Denied("an API key is needed, as X-API-Key or as a Bearer token")
        if self._verifier is not None and token.count(".") == 2:
            return self._verifier.caller(token)
        if caller := self._store.keys.holder(token):
            return caller
        raise Denied("the API key is not known, or was revoked")
