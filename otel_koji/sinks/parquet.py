"""`parquet:DIR`: `silver_traces` as plain Parquet files, which any engine can read.

A run is in exactly one file, and each change replaces one whole file by renaming. So a reader
needs no manifest, and a crash leaves nothing half done.
"""

import glob
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from otel_koji.settings import Settings
from otel_koji.sinks.lake import TYPES, LakeSink, literal, not_withdrawn, take_path
from otel_koji.urls import SinkUrl

# A day's last file is written again with each batch until it has this many rows.
_FULL_ROWS = 10_000
_NAME = re.compile(r"(\d{4}-\d\d-\d\d)-(\d{6})\.parquet")
_DAY = "strftime(started_at, '%Y-%m-%d')"
_KEY = "(tenant_id, run_id)"


def open_sink(url: SinkUrl, settings: Settings) -> "ParquetSink":
    return ParquetSink(url, take_path(url, "parquet:lake"))


class ParquetSink(LakeSink):
    def __init__(self, url: SinkUrl, root: Path) -> None:
        super().__init__(url, root / ".lock")
        self._folder = root / "silver_traces"
        self._is_widened = False

    def _merge(self, duck: Any) -> int:
        self._folder.mkdir(exist_ok=True)
        names = sorted(filter(_NAME.fullmatch, os.listdir(self._folder)))
        self._widen(duck, names)
        self._locate(duck, names)
        duck.execute(
            "DELETE FROM incoming i USING stored s WHERE i.tenant_id = s.tenant_id"
            " AND i.run_id = s.run_id AND s.revision >= i.revision"
        )
        # A revised run stays in its file; a new one joins the last file of its day.
        homes = _column(duck, f"SELECT DISTINCT name FROM stored SEMI JOIN incoming USING {_KEY}")
        for name in homes:
            held = f"FROM stored WHERE name = {literal(name)}"
            self._rewrite(duck, name, f"FROM incoming SEMI JOIN ({held}) USING {_KEY}")
        new = f"FROM incoming ANTI JOIN stored USING {_KEY} WHERE NOT withdrawn"
        for day in _column(duck, f"SELECT DISTINCT {_DAY} {new}"):
            rows = f"{new} AND {_DAY} = {literal(day)}"
            self._rewrite(duck, self._open_file(duck, names, day), rows)
        return int(_column(duck, "SELECT count(*) FROM incoming")[0])

    def _widen(self, duck: Any, names: list[str]) -> None:
        """Give an earlier release's files the columns added since: a reader of `*.parquet` takes
        its columns from the first file, and fails on a later one that lacks any."""
        if names and not self._is_widened:
            narrow = _column(
                duck,
                f"SELECT parse_filename(file_name) FROM parquet_schema({self._paths(names)})"
                " GROUP BY ALL HAVING count(DISTINCT name) FILTER"
                f" (name IN ({', '.join(map(literal, TYPES))})) < {len(TYPES)}"
                " ORDER BY 1 DESC",  # the first file last, so that readers work meanwhile
            )
            for name in narrow:
                self._rewrite(duck, name, "FROM incoming WHERE false")
        self._is_widened = True

    def _locate(self, duck: Any, names: list[str]) -> None:
        """Fill the table `stored` with the file and revision of each incoming run that is held."""
        duck.execute(
            "CREATE OR REPLACE TEMP TABLE stored"
            " (tenant_id VARCHAR, run_id VARCHAR, revision BIGINT, name VARCHAR)"
        )
        days = "SELECT DISTINCT strftime(started_at + to_hours(h), '%Y-%m-%d')"
        near = set(_column(duck, f"{days} FROM incoming, unnest([-6, 0, 6]) AS shifts(h)"))
        self._search(duck, [name for name in names if name[:10] in near])
        # A late span can move a run's start by any amount.
        if _column(
            duck, f"SELECT 1 FROM incoming ANTI JOIN stored USING {_KEY} WHERE revision > 0"
        ):
            self._search(duck, [name for name in names if name[:10] not in near])

    def _search(self, duck: Any, names: list[str]) -> None:
        if names:
            duck.execute(
                "INSERT INTO stored SELECT tenant_id, run_id, revision, parse_filename(filename)"
                f" FROM {self._read(*names)} SEMI JOIN incoming USING {_KEY}"
            )

    def _open_file(self, duck: Any, names: list[str], day: str) -> str:
        last = max((name for name in names if name.startswith(day)), default=None)
        if last and _column(duck, f"SELECT count(*) FROM {self._read(last)}")[0] < _FULL_ROWS:
            return last
        return f"{day}-{int(last[11:17]) + 1 if last else 1:06}.parquet"

    def _rewrite(self, duck: Any, name: str, rows: str) -> None:
        path, partial = self._folder / name, self._folder.with_name(".partial")
        content = not_withdrawn(rows)
        if path.exists():
            kept = f"FROM {self._read(name)} ANTI JOIN ({rows}) USING {_KEY}"
            content = f"({content}) UNION ALL BY NAME ({kept})"
        options = "FORMAT parquet, COMPRESSION zstd, USE_TMP_FILE false"
        duck.execute(f"COPY ({content}) TO {literal(partial)} ({options})")
        _sync(partial, os.O_RDWR)
        os.replace(partial, path)
        if sys.platform != "win32":
            _sync(self._folder, os.O_RDONLY)

    def _read(self, *names: str) -> str:
        return f"read_parquet({self._paths(names)}, hive_partitioning = false)"

    def _paths(self, names: Sequence[str]) -> str:
        return f"[{', '.join(literal(glob.escape(str(self._folder / name))) for name in names)}]"


def _column(duck: Any, sql: str) -> list[Any]:
    return [value for (value,) in duck.execute(sql).fetchall()]


def _sync(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
