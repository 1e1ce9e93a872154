"""A lake of either kind, read as its users would read it."""

import glob
import json
import re
from contextlib import contextmanager
from pathlib import Path

import duckdb
import duckdb_extension_ducklake


class Lake:
    def __init__(self, kind, folder):
        self.kind, self.folder = kind, Path(folder)
        self._path = self.folder / ("lake" if kind == "parquet" else "traces.ducklake")
        self.url = f"{kind}:{self._path}"

    @contextmanager
    def connect(self):
        with duckdb.connect(config={"autoinstall_known_extensions": False}) as duck:
            duck.execute("SET TimeZone = 'UTC'")
            path = str(self._path).replace("'", "''")
            if self.kind == "parquet":
                files = f"{glob.escape(path)}/silver_traces/*.parquet"
                source = f"read_parquet('{files}', hive_partitioning = false)"
                duck.execute(f"CREATE VIEW silver_traces AS FROM {source}")
            else:
                package = Path(duckdb_extension_ducklake.__file__).parent
                duck.execute(f"LOAD '{next(package.rglob('*.duckdb_extension'))}'")
                duck.execute(f"ATTACH 'ducklake:{path}' AS lake (READ_ONLY); USE lake")
            yield duck

    def query(self, sql):
        with self.connect() as duck:
            return duck.execute(sql).fetchall()

    def rows(self):
        """Every row, with its times written as in an envelope."""
        lines = self.query("SELECT to_json(s) FROM silver_traces s")
        return [json.loads(_TIME.sub(_as_in_an_envelope, line)) for (line,) in lines]

    def files(self):
        return {path: path.read_bytes() for path in self.folder.rglob("*.parquet")}


_TIME = re.compile(r'(?<=_at":")(\S{10}) (\S{8})\.?(\d*)\+00')


def _as_in_an_envelope(time):
    return f"{time[1]}T{time[2]}.{time[3]:0<3}Z"
