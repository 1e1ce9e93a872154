"""What the Parquet and DuckLake sinks share: the `silver_traces` table, DuckDB, and a lock."""

import os
import sys
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from otel_koji.errors import BadInput, Unavailable, import_extra
from otel_koji.formats import Row, koji, summary
from otel_koji.runs.model import Run
from otel_koji.spans.values import dump_json
from otel_koji.times import now_ms, timestamp
from otel_koji.urls import SinkUrl

_IMPORTED_BY_US = "duckdb" not in sys.modules
duckdb = import_extra("duckdb", "lake")
if _IMPORTED_BY_US:
    # Importing it opens a database with threads, and a forked child would crash when it joins
    # them at exit. DuckDB opens another if the application asks for one.
    duckdb.default_connection().close()

# Stages are nested in their run's row, so that one step replaces both.
_STAGES = (
    "STRUCT(stage_name VARCHAR, stage_order BIGINT, status VARCHAR, started_at TIMESTAMPTZ,"
    " completed_at TIMESTAMPTZ, duration_ms BIGINT, summary_json JSON, error_message VARCHAR)[]"
)
_TYPES_BY_ENDING = {
    "DOUBLE": ("_usd", "_kwh", "_kgco2eq", "_min", "_max", "first_token_ms", "_weight"),
    "BIGINT": ("_count", "_ms", "_calls", "_tokens", "revision"),
    "BOOLEAN": ("has_pii", "cost_partial", "incomplete", "interrupted", "cancelled"),
    "TIMESTAMPTZ": ("_at",),
    "VARCHAR[]": ("models", "pii", "doubts"),
    "MAP(VARCHAR, VARCHAR)": ("labels",),
    _STAGES: ("stages",),
    "VARCHAR": ("",),
}
TYPES = {
    name: next(kind for kind, ends in _TYPES_BY_ENDING.items() if name.endswith(ends))
    for name in (*summary.COLUMNS, "ingested_at", "tenant_id", "app_id", "revision", "stages")
}
COLUMNS = ", ".join(f'"{name}" {kind}' for name, kind in TYPES.items())
_LOCK_SECONDS = 30

# A file lock does not keep out other threads. And a fork must not copy DuckDB in mid-write.
_WRITING = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_WRITING.acquire, after_in_parent=_WRITING.release, after_in_child=_WRITING.release
    )


def lake_row(summary_row: Row, trace: Row, tenant: str, app: str, revision: int) -> Row:
    own = {"tenant_id": tenant, "app_id": app, "revision": revision, "stages": trace["stages"]}
    return {"ingested_at": timestamp(now_ms()), "withdrawn": False} | summary_row | own


def not_withdrawn(rows: str) -> str:
    """SQL for those rows of `incoming` that are stored. A withdrawal only deletes the old row."""
    return f"SELECT * EXCLUDE (withdrawn) FROM ({rows}) WHERE NOT withdrawn"


def take_path(url: SinkUrl, example: str) -> Path:
    url.finish()
    if not url.rest or "://" in url.rest:
        raise BadInput(f"{url}: expected a local path, as in {example}")
    return Path(url.rest.removeprefix("//")).expanduser().absolute()


def literal(text: object) -> str:
    """Quote text as an SQL literal, for the statements in which DuckDB takes no parameter."""
    return "'" + str(text).replace("'", "''") + "'"


class LakeSink(ABC):
    """Holds each run once. Only a higher revision replaces its row, or withdraws it."""

    max_batch = 4096

    def __init__(self, url: SinkUrl, lock_path: Path) -> None:
        self._url, self._lock_path = url, lock_path
        self._duck: Any = None

    def write(self, runs: Sequence[Run]) -> None:
        self.write_rows(
            [
                lake_row(
                    summary.rows(r)[0], koji.trace(r), r.caller.tenant, r.caller.app, r.revision
                )
                | {"withdrawn": r.withdrawn}
                for r in runs
            ]
        )

    def write_rows(self, rows: Sequence[Row]) -> int:
        """Store the rows, and return how many were new or of a higher revision."""
        by_revision = sorted(rows, key=lambda row: row["revision"])
        latest = {(row["tenant_id"], row["run_id"]): row for row in by_revision}
        if not latest:
            return 0
        try:
            with self._locked():
                self._duck = self._duck or self._connect()
                self._duck.execute(
                    "CREATE OR REPLACE TEMP TABLE incoming AS SELECT r.* FROM ("
                    f"SELECT CAST(CAST(line AS JSON) AS STRUCT({COLUMNS}, withdrawn BOOLEAN)) AS r"
                    " FROM unnest(string_split(?, chr(10))) AS lines(line))",
                    [b"\n".join(map(dump_json, latest.values())).decode()],
                )
                return self._merge(self._duck)
        except (duckdb.Error, OSError) as error:
            self.close()
            raise Unavailable(self._url.scrub(error)[:500]) from None

    def close(self) -> None:
        with _WRITING:
            duck, self._duck = self._duck, None
            if duck is not None:
                duck.close()

    @abstractmethod
    def _merge(self, duck: Any) -> int:
        """Store the rows of the table `incoming` that are new or newer, and count them."""

    def _connect(self) -> Any:
        # DuckDB then starts no thread, which would slow the application or be lost in a fork.
        config = {"threads": 1, "autoinstall_known_extensions": False, "temp_directory": ""}
        duck = duckdb.connect(config=config)
        duck.execute("SET TimeZone = 'UTC'; SET enable_progress_bar = false")
        duck.execute("SET enable_external_file_cache = false")  # files change under one name
        return duck

    @contextmanager
    def _locked(self) -> Iterator[None]:
        self._lock_path.parent.mkdir(parents=True, exist_ok=True)
        deadline = time.monotonic() + _LOCK_SECONDS
        while time.monotonic() < deadline:
            with _WRITING, self._lock_path.open("ab") as file:
                if _try_to_lock(file):
                    yield
                    return
            time.sleep(0.02)
        raise Unavailable(f"another process has held {self._lock_path} for {_LOCK_SECONDS} s")


def _try_to_lock(file: BinaryIO) -> bool:
    """The lock ends when the file is closed or the process dies."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True
