"""`clickhouse://host/database`: collects the runs of many stores, with a store's SQL views."""

import re
from collections.abc import Sequence
from importlib.resources import files
from typing import Any
from urllib.parse import unquote, urlsplit

from otel_koji.errors import BadInput, Refused, Unavailable, import_extra
from otel_koji.runs.model import Run
from otel_koji.settings import Settings
from otel_koji.sinks.clickhouse.rows import rows_of
from otel_koji.sinks.transport import take_tls_files
from otel_koji.spans.values import dump_json
from otel_koji.urls import SinkUrl

clickhouse_connect = import_extra("clickhouse_connect", "clickhouse")
_errors = import_extra("clickhouse_connect.driver.exceptions", "clickhouse")

_NATIVE_PORTS = (9000, 9440)
_INSERT_SETTINGS = {
    "date_time_input_format": "best_effort",
    # Either would otherwise let the server confirm rows that it has only queued.
    "wait_for_async_insert": 1,
    "distributed_foreground_insert": 1,
    # A table of an earlier release, which this user may not alter, takes the columns that it has.
    "input_format_skip_unknown_fields": 1,
    "max_partitions_per_insert_block": 0,  # an export's runs may span years
}
# The server's codes for a value that it cannot parse or hold, and for a missing privilege.
_REFUSALS = (6, 25, 26, 27, 38, 41, 69, 72, 117, 131, 321, 407)
_ACCESS_DENIED = 497
# These are made last, and the first is new in this release. With both, the schema is up to date.
_LAST_VIEWS = ("llm_calls_between", "llm_calls")


def open_sink(url: SinkUrl, settings: Settings) -> "ClickHouseSink":
    expected = f"{url}: expected {url.scheme}://USER:PASSWORD@HOST:PORT/DATABASE"
    try:
        parts = urlsplit(url.location)
        port, database = parts.port, unquote(parts.path.strip("/")) or "koji"
    except ValueError:
        raise BadInput(f"{expected}; in a password, write @ as %40 and / as %2F") from None
    if not parts.hostname or not re.fullmatch(r"[\w-]+", database, re.ASCII):
        raise BadInput(expected)
    if port in _NATIVE_PORTS:
        raise BadInput(f"{url}: {port} is the native protocol's port; give HTTP's, 8123 or 8443")
    secure = url.scheme == "clickhouses" or port in (443, 8443)
    ca, cert, key = take_tls_files(url)
    if (ca or cert) and not secure:
        raise BadInput(f"{url}: ca, cert and key need clickhouses://")
    url.finish()
    options = {
        "host": parts.hostname,
        "port": port or (8443 if secure else 8123),
        "secure": secure,
        "username": unquote(parts.username or "default"),
        "password": unquote(parts.password or ""),
    }
    tls = {"ca_cert": ca, "client_cert": cert, "client_cert_key": key}
    return ClickHouseSink(url, database, options | {k: v for k, v in tls.items() if v})


def statements(*names: str) -> list[str]:
    """Return the statements in the named SQL files of this package."""
    text = "\n".join(files(__name__).joinpath(name).read_text("utf-8") for name in names)
    return [part.strip() for part in re.sub(r"(?m)^--.*", "", text).split(";") if part.strip()]


class ClickHouseSink:
    max_batch = 4096

    def __init__(self, url: SinkUrl, database: str, options: dict[str, Any]) -> None:
        self._url, self._database, self._options = url, database, options
        self._client: Any = None

    def write(self, runs: Sequence[Run]) -> None:
        lines = b"\n".join(dump_json(row) for run in runs for row in rows_of(run))
        if not lines:
            return
        try:
            if self._client is None:
                self._connect()
            self._insert(lines)
        except (_errors.ClickHouseError, OSError) as error:
            self.close()
            raise Unavailable(self._url.scrub(error)[:500]) from None

    def close(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            client.close()

    def _insert(self, lines: bytes) -> None:
        try:
            self._client.raw_insert("koji_runs", None, lines, _INSERT_SETTINGS, "JSONEachRow")
        except _errors.DatabaseError as error:
            if error.code in _REFUSALS:
                raise Refused(self._url.scrub(error)[:500]) from None
            raise

    def _connect(self) -> None:
        self._client = client = clickhouse_connect.get_client(
            **self._options,
            connect_timeout=5,
            send_receive_timeout=60,
            autogenerate_session_id=False,
            client_name="otel-koji",
        )
        try:
            if not all(map(self._exists, _LAST_VIEWS)):
                self._create_or_upgrade()
        except _errors.DatabaseError as error:
            if error.code != _ACCESS_DENIED:  # a user that may only insert can do without
                raise
        client.database = self._database

    def _exists(self, table: str) -> bool:
        return bool(int(self._client.command(f"EXISTS `{self._database}`.{table}")))

    def _create_or_upgrade(self) -> None:
        """Every step can be repeated, so an attempt that was cut short is simply made again."""
        client = self._client
        if not int(client.command(f"EXISTS DATABASE `{self._database}`")):
            client.command(f"CREATE DATABASE IF NOT EXISTS `{self._database}`")
        client.database = self._database
        (add_columns,) = statements("upgrade.sql")
        for table in filter(self._exists, ("koji_run_columns", "koji_runs_shard", "koji_runs")):
            client.command(add_columns.replace("{table:Identifier}", table))
        for statement in statements("columns.sql", "server.sql", "views.sql"):
            client.command(statement)
