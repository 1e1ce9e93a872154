"""A destination's URL: its options, and a spelling of it that is safe to log."""

import re
from urllib.parse import parse_qsl, quote, unquote, urlencode

from otel_koji.errors import BadInput
from otel_koji.formats import Format, get_format

_SECRET_OPTION = re.compile(r"(?i)pass|secret|token|key|header|auth|sig|credential")


# A comma also separates the hosts of one URL, so split only where a new URL begins.
_NEXT_URL = re.compile(r",\s*(?=console\b|[a-z][a-z0-9+-]*:(?!\d+(?:[,/?]|$)))")


def split_urls(text: str | None) -> list[str]:
    """The URLs in an environment variable."""
    return _NEXT_URL.split(text) if text else []


class SinkUrl:
    """`scheme:rest?options`. A sink takes the options that it knows, then calls `finish`."""

    def __init__(self, text: str) -> None:
        # A password may hold an unescaped "?"; an option's value, an "@".
        user = re.match(r"[\w+.-]+://[^/@?]*:[^@=]*@", text.strip())
        head = user[0] if user else ""
        location, _, query = text.strip()[len(head) :].partition("?")
        self.location = head + location  # all but the options
        scheme, _, self.rest = self.location.partition(":")
        self.scheme = scheme.lower()
        self._options = parse_qsl(query, keep_blank_values=True)
        self._secrets = [value for name, value in self._options if _SECRET_OPTION.search(name)]
        self._secrets += [value.partition(":")[2].strip() for value in self._secrets]
        self._label = self.location
        if credentials := re.match(r"[^/]*//([^/]*?):(.*)@", self.location):
            self._secrets += credentials[2], unquote(credentials[2])
            start, end = credentials.span(2)
            self._label = f"{self.location[:start]}***{self.location[end:]}"
        # What tells one destination from another; changing a secret leaves it the same.
        plain = sorted(pair for pair in self._options if not _SECRET_OPTION.search(pair[0]))
        self.identity = self._label + (f"?{urlencode(plain)}" if plain else "")

    def __str__(self) -> str:
        """Without its password, and without options, which may hold tokens."""
        return self._label

    def scrub(self, message: object) -> str:
        """A driver's message on one line, without any of this URL's secrets."""
        text = " ".join(str(message).split())
        for secret in sorted(filter(None, self._secrets), key=len, reverse=True):
            text = text.replace(secret, "***")
        return text

    def take_all(self, name: str) -> list[str]:
        values = [value for key, value in self._options if key == name]
        self._options = [pair for pair in self._options if pair[0] != name]
        return values

    def take(self, name: str) -> str | None:
        values = self.take_all(name)
        return values[-1] if values else None

    def take_format(self, default: str = "koji") -> Format:
        return get_format(self.take("format") or default)

    def take_headers(self) -> dict[str, str]:
        """Each `header=Name:value` option."""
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
        """The remaining options, for a driver to judge."""
        options, self._options = dict(self._options), []
        return options

    def with_rest(self) -> str:
        """The URL with the remaining options, for a driver or a server to judge."""
        options, self._options = self._options, []
        return self.location + (f"?{urlencode(options, quote_via=quote)}" if options else "")

    def finish(self) -> None:
        if self._options:
            raise BadInput(f"{self}: unknown option {self._options[0][0]!r}")
