"""`ducklake:PATH`: the table `silver_traces` in a DuckLake whose catalogue is a DuckDB file."""

import re
from pathlib import Path
from typing import Any

from otel_koji.errors import BadInput, import_extra
from otel_koji.settings import Settings
from otel_koji.sinks.lake import COLUMNS, TYPES, LakeSink, duckdb, literal, not_withdrawn, take_path
from otel_koji.urls import SinkUrl

# Smaller batches wait in the catalogue, where readers see them, until they fill a file.
_INLINE_ROWS = 4096
_FILE_ROWS = 10_000
_SAME_RUN = "i.tenant_id = s.tenant_id AND i.run_id = s.run_id"


def open_sink(url: SinkUrl, settings: Settings) -> "DuckLakeSink":
    if catalogue := re.match(r"(postgres|mysql|sqlite|md):", url.rest):
        # Its connection string may hold a password in any form, so it is not repeated.
        raise BadInput(f"a DuckLake's catalogue must be a DuckDB file, not {catalogue[1]}")
    return DuckLakeSink(url, take_path(url, "ducklake:traces.ducklake"), _extension())


def _extension() -> Path:
    package = Path(import_extra("duckdb_extension_ducklake", "lake").__path__[0])
    path = package / "extensions" / f"v{duckdb.__version__}" / "ducklake.duckdb_extension"
    if not path.exists():
        raise BadInput(
            f"the DuckLake extension is not for DuckDB {duckdb.__version__}; "
            f"run: pip install duckdb-extension-ducklake=={duckdb.__version__}"
        )
    return path


class DuckLakeSink(LakeSink):
    def __init__(self, url: SinkUrl, catalogue: Path, extension: Path) -> None:
        super().__init__(url, catalogue.with_name(f"{catalogue.name}.lock"))
        self._catalogue, self._extension = catalogue, extension

    def _connect(self) -> Any:
        duck = super()._connect()
        duck.execute(f"LOAD {literal(self._extension)}")
        return duck

    def _merge(self, duck: Any) -> int:
        # Attached only for the batch, because DuckDB lets no reader in beside a writer.
        address = literal(f"ducklake:{self._catalogue}")
        duck.execute(f"ATTACH {address} AS lake (DATA_INLINING_ROW_LIMIT {_INLINE_ROWS})")
        try:
            added = self._merge_attached(duck)
            duck.execute("DROP TABLE stored; DETACH lake")
        except BaseException:
            # This also undoes an open transaction, while other writers are still kept out.
            self._duck = None
            duck.close()
            raise
        return added

    def _merge_attached(self, duck: Any) -> int:
        duck.execute(f"CREATE TABLE IF NOT EXISTS lake.silver_traces ({COLUMNS})")
        present = {name for name, *_ in duck.execute("DESCRIBE lake.silver_traces").fetchall()}
        for name, kind in TYPES.items():
            if name not in present:  # the lake is an earlier release's
                duck.execute(f'ALTER TABLE lake.silver_traces ADD COLUMN "{name}" {kind}')
        duck.execute(
            "CREATE TEMP TABLE stored AS SELECT tenant_id, run_id, revision"
            f" FROM lake.silver_traces s SEMI JOIN incoming i ON {_SAME_RUN}"
        )
        duck.execute(
            f"DELETE FROM incoming i USING stored s WHERE {_SAME_RUN} AND s.revision >= i.revision"
        )
        added, replaced, before = duck.execute(
            "SELECT (SELECT count(*) FROM incoming),"
            f" (SELECT count(*) FROM stored s JOIN incoming i ON {_SAME_RUN}),"
            " (SELECT count(*) FROM lake.silver_traces)"
        ).fetchone()
        if added:
            duck.execute("BEGIN")
            if replaced:
                duck.execute(f"DELETE FROM lake.silver_traces s USING incoming i WHERE {_SAME_RUN}")
            duck.execute(f"INSERT INTO lake.silver_traces BY NAME {not_withdrawn('FROM incoming')}")
            duck.execute("COMMIT")
        if (before + added - replaced) // _FILE_ROWS > before // _FILE_ROWS:
            duck.execute("CALL ducklake_flush_inlined_data('lake', table_name => 'silver_traces')")
        return int(added)
