"""Parse a destination's URL into its options, and keep its secrets out of logs and errors."""

import base64
import hashlib
import logging
import re
import weakref
from typing import NamedTuple
from urllib.parse import quote, unquote, unquote_plus, urlencode

from otel_koji.errors import BadInput
from otel_koji.formats import Format, get_format

_SECRET_OPTION = re.compile(r"(?i)pass|secret|token|key|header|auth|sig|credential")
# Matches a URL up to the end of `user:password@`. A password may contain an unescaped "?", and an
# option's value may contain an "@".
_USER = re.compile(r"[\w+.-]+://[^/@?\[:]*:(?:[^@=]*|(?!\d+(?:[,/?]|$))[^@]*)@")
_WEB_SCHEME = re.compile(r"(otlp\+)?https?")
# Many webhooks are guarded only by a token in their path, or in an option of any name.
_PATH_TOKEN = re.compile(r"(?<=/)(?=[^/]*[A-Z0-9])[^/]{16,}")
_OWN_WEB_OPTIONS = ("format", "ca", "cert")
_MIN_TOKEN_LENGTH = 8

# A comma also separates the hosts of one URL, so split only where a new URL begins.
_NEXT_URL = re.compile(r",\s*(?=console\b|[a-z][a-z0-9+-]*:(?!\d+(?:[,/?]|$)))")


def split_urls(text: str | None) -> list[str]:
    """Split a comma-separated list of URLs, such as the value of an environment variable."""
    return _NEXT_URL.split(text) if text else []


def basic_credentials(user_info: str) -> str:
    """Encode a URL's `user:password` for HTTP's Basic authentication."""
    return base64.b64encode(unquote(user_info).encode(errors="replace")).decode()


class _Option(NamedTuple):
    name: str
    value: str
    written: str


class SinkUrl:
    """A parsed URL of the form `scheme:rest?options`.

    A sink removes the options that it knows with the `take` methods. It then calls `finish`, which
    refuses any that remain.
    """

    def __init__(self, text: str) -> None:
        text = text.strip()
        head = user[0] if (user := _USER.match(text)) else ""
        location, _, query = text[len(head) :].partition("?")
        self.location = head + location  # all but the options
        scheme, _, self.rest = self.location.partition(":")
        self.scheme = scheme.lower()
        self._options = [_read_option(written) for written in query.split("&") if written]
        self._secrets: set[str] = set()
        is_web = bool(_WEB_SCHEME.fullmatch(self.scheme))
        self._label = self._hide_user(is_web)
        plain, tokens = [], []
        for name, value, written in self._options:
            if _SECRET_OPTION.search(name):
                self._hide(value, written.partition("=")[2])
                self._hide(credential := value.partition(":")[2].strip())
                self._hide(credential.partition(" ")[2])  # what follows "Bearer"
            elif is_web and name not in _OWN_WEB_OPTIONS:
                tokens.append(written)
                self._hide(*(x for x in (value, written) if len(x) >= _MIN_TOKEN_LENGTH))
            else:
                plain.append((name, value))
        if is_web and (address := re.fullmatch(r"([^/]*//[^/]*)(/.*)", self._label)):
            tokens += (in_path := _PATH_TOKEN.findall(address[2]))
            self._hide(*in_path)
            self._label = address[1] + _PATH_TOKEN.sub("***", address[2])
        # The identity tells one destination from another. It stays the same if a password changes.
        self.identity = self._label + (f"?{urlencode(sorted(plain))}" if plain else "")
        if tokens:
            self.identity += "#" + hashlib.sha256(ascii(sorted(tokens)).encode()).hexdigest()[:8]

    def _hide_user(self, is_web: bool) -> str:
        """Record the URL's password as a secret, and return the location with it masked."""
        found = re.match(r"[^/]*//([^/]*?:(.*))@", self.location, re.DOTALL)
        if not found and is_web:
            found = re.match(r"[^/]*//(([^/]*))@", self.location)  # a token as the user's name
        if not found:
            return self.location
        self._hide(found[2], unquote(found[2]), basic_credentials(found[1]))
        return f"{self.location[: found.start(2)]}***{self.location[found.end(2) :]}"

    def _hide(self, *secrets: str) -> None:
        for secret in filter(None, secrets):
            self._secrets |= {secret, quote(secret, safe="", errors="replace")}

    def __str__(self) -> str:
        """Return the URL without its password, and without its options, which may hold tokens."""
        return self._label

    def scrub(self, message: object) -> str:
        """Return a driver's message on one line, with this URL's secrets masked."""
        return " ".join(self._masked(str(message)).split())

    def _masked(self, text: str) -> str:
        for secret in sorted(self._secrets, key=len, reverse=True):
            text = text.replace(secret, "***")
        return text

    def hide_from(self, *logger_names: str) -> None:
        """Keep this URL's secrets out of a driver's own log records, for as long as it is used."""
        if self._secrets:
            _HIDDEN[:] = [*(ref for ref in _HIDDEN if ref()), weakref.ref(self)]
            for name in logger_names:
                logging.getLogger(name).addFilter(_mask_record)

    def take_all(self, name: str) -> list[str]:
        """Remove every option with this name, and return their values."""
        values = [option.value for option in self._options if option.name == name]
        self._options = [option for option in self._options if option.name != name]
        return values

    def take(self, name: str) -> str | None:
        """Remove every option with this name, and return the last value, or None."""
        values = self.take_all(name)
        return values[-1] if values else None

    def take_format(self, default: str = "koji") -> Format:
        return get_format(self.take("format") or default)

    def take_headers(self) -> dict[str, str]:
        """Remove the `header=Name:value` options, and return them with lowercase names."""
        headers = {}
        for header in self.take_all("header"):
            name, colon, value = header.partition(":")
            if not (colon and re.fullmatch(r"[\w-]+", name, re.ASCII)) or not (
                value.isascii() and value.isprintable()
            ):
                raise BadInput(f"{self}: write a header as header=Name:value, in plain ASCII")
            headers[name.lower()] = value.strip()
        return headers

    def take_rest(self) -> dict[str, str]:
        """Remove and return all remaining options, for a driver to validate."""
        options, self._options = self._options, []
        return {option.name: option.value for option in options}

    def with_rest(self) -> str:
        """Return the URL with its remaining options as written, for a driver or server to check."""
        query, self._options = "&".join(option.written for option in self._options), []
        return self.location + (f"?{query}" if query else "")

    def finish(self) -> None:
        """Raise BadInput if the URL has an option that no one took."""
        if self._options:
            raise BadInput(f"{self}: unknown option {self._options[0].name!r}")


def _read_option(written: str) -> _Option:
    name, _, value = written.partition("=")
    return _Option(unquote_plus(name), unquote_plus(value), written)


_HIDDEN: list[weakref.ref[SinkUrl]] = []


def _mask_record(record: logging.LogRecord) -> bool:
    text = original = record.getMessage()
    for url in filter(None, [ref() for ref in _HIDDEN]):
        text = url._masked(text)
    if text != original:
        record.msg, record.args = text, ()
    return True
