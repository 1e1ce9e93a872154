"""Who is calling: an API key's holder, a JWT's subject, or anyone on an open collector."""

import asyncio
import codecs
import json
import re
from base64 import b64decode
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from otel_koji.errors import BadInput, Unavailable, import_extra
from otel_koji.runs.model import Caller
from otel_koji.spans.values import clean_text
from otel_koji.store import Store
from otel_koji.store.state.keys import ERASE, NAME, READ, SCOPES, USUAL, Grant, Scopes

_PUBLIC_KEY_ALGORITHMS = ["RS256", "RS384", "RS512", "PS256", "ES256", "ES384", "ES512", "EdDSA"]
_SHORTEST_SECRET = 32
_NOT_A_SECRET = re.compile(r"""\bkty["']|^(https?://|ssh-|ecdsa-sha2-|-+ BEGIN|<\w.*>$)""", re.M)
_STORE_SECONDS = 4.5  # past a failed attempt to connect, and within otelcol's five

Answer = TypeVar("Answer")


class Denied(Exception):
    """The credentials are missing or not accepted."""


class Forbidden(Denied):
    """The credentials are good, but not for this."""


def presented_token(headers: Mapping[str, Any]) -> str | None:
    """Return the secret in `X-API-Key` or a Bearer `Authorization`, in headers or gRPC metadata."""
    scheme, _, bearer = str(headers.get("authorization", "")).strip().partition(" ")
    key = str(headers.get("x-api-key", "")).strip()
    return key or (bearer.strip() if scheme.lower() == "bearer" else "") or None


class TokenVerifier:
    """Checks JWTs against a file: a PEM public key, a JWK set, or a shared secret."""

    def __init__(self, key_file: Path, audience: str | None, issuer: str | None) -> None:
        self._jwt = jwt = import_extra("jwt", "collector")
        self._expected = {"audience": audience, "issuer": issuer}
        try:
            self._keys = self._keys_in(_text_of(key_file.read_bytes()))
        except (OSError, ValueError, RecursionError, jwt.PyJWTError) as error:
            cause = str(error).partition(" Perhaps")[0]  # PyJWT's guess is at a missing package
            raise BadInput(f"--jwt-key {key_file}: {cause}") from None

    def _keys_in(self, material: str) -> list[tuple[Any, list[str]]]:
        """Refuse a secret that looks like a public key, since anyone could sign with it."""
        from cryptography.hazmat.primitives import serialization
        from cryptography.x509 import load_der_x509_certificate

        if material.startswith("{"):
            given = json.loads(material)
            found = self._jwt.PyJWKSet([given] if "kty" in given else given.get("keys")).keys
            return [(_verifying_part(key.key), [key.algorithm_name]) for key in found]
        if "-----BEGIN" in material:
            return [(serialization.load_pem_public_key(material.encode()), _PUBLIC_KEY_ALGORITHMS)]
        # Identity providers show these as base64 alone.
        for load in (serialization.load_der_public_key, load_der_x509_certificate):
            with suppress(ValueError):
                return [(_verifying_part(load(b64decode(material))), _PUBLIC_KEY_ALGORITHMS)]
        if _NOT_A_SECRET.search(material):
            raise ValueError("it holds a URL or a key in another form; give PEM or a plain JWK set")
        return [(_verifying_part(material), ["HS256", "HS384", "HS512"])]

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


def _text_of(saved: bytes) -> str:
    is_utf16 = saved.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return saved.decode("utf-16" if is_utf16 else "utf-8-sig").strip()


def _verifying_part(key: Any) -> Any:
    if isinstance(key, str | bytes) and len(key) < _SHORTEST_SECRET:
        raise ValueError(f"a shared secret needs {_SHORTEST_SECRET} characters or more")
    return key.public_key() if hasattr(key, "public_key") else key


async def ask_store(question: Callable[[], Answer]) -> Answer:
    """Run a read on a thread with a time limit, since a frozen server would never answer."""
    try:
        async with asyncio.timeout(_STORE_SECONDS):
            return await asyncio.to_thread(question)
    except TimeoutError:
        raise Unavailable("the store does not answer") from None


class Access:
    def __init__(self, store: Store, verifier: TokenVerifier | None = None) -> None:
        self.store, self._verifier = store, verifier
        self._closed = verifier is not None

    def is_open(self) -> bool:
        # Asked each time until a key exists, so that the first key closes a running collector.
        self._closed = self._closed or self.store.keys.exist()
        return not self._closed

    async def identify(self, token: str | None, needs: Scopes = READ) -> Caller | None:
        """Return who is asking, or None if no key is needed. Raise `Denied` or `Unavailable`."""
        if self.store.database.dialect == "sqlite":
            return self.identify_now(token, needs)  # a local read is quicker than a thread
        return await ask_store(lambda: self.identify_now(token, needs))

    def identify_now(self, token: str | None, needs: Scopes) -> Caller | None:
        if self.is_open():
            if needs & ERASE:
                raise Forbidden("erasing needs a key from `otel-koji keys create --scope erase`")
            return None
        caller, scopes = self._grant(token)
        if missing := [scope for scope in SCOPES if scope in needs - scopes]:
            has = " and ".join(scope for scope in SCOPES if scope in scopes)
            raise Forbidden(
                f"this needs a key with the scope {missing[0]}; this one may only {has}"
            )
        return caller

    def _grant(self, token: str | None) -> Grant:
        if not token:
            raise Denied("an API key is needed, as X-API-Key or as a Bearer token")
        if self._verifier is not None and token.count(".") == 2:
            return Grant(self._verifier.caller(token), USUAL)
        if grant := self.store.keys.grant(token):
            return grant
        raise Denied("the API key is not known, or was revoked")
