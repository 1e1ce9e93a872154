"""A store written by any release opens whole in this one."""

import gzip
import json

import psycopg
import pytest

from otel_koji.store.engines import schema
from tests.stores.write import FOLDER, printed
from tests.support.collectors import Collector, cli
from tests.support.span_trees import llm, trace


def assert_holds(now, then):
    """Later releases may add fields, but must keep every old one."""
    if isinstance(then, dict):
        for key, value in then.items():
            # Estimates follow the energy library's data, which is read anew for some formats.
            if not key.startswith(("energy_", "carbon_")):
                assert_holds(now[key], value)
    elif isinstance(then, list):
        for ours, theirs in zip(now, then, strict=True):
            assert_holds(ours, theirs)
    else:
        assert now == then


@pytest.mark.parametrize("version", range(1, schema.VERSION + 1))
def test_an_old_store_reads_as_it_did_and_takes_new_spans(tmp_path, db, version):
    engine = "postgres" if "://" in db else "sqlite"
    data, then = (
        gzip.decompress((FOLDER / f"version-{version}.{engine}{kind}.gz").read_bytes())
        for kind in ("", ".json")
    )
    then = json.loads(then)
    if engine == "sqlite":
        (tmp_path / "koji.db").write_bytes(data)
    else:
        with psycopg.connect(db) as connection:
            connection.execute(data)

    assert all(then["printed"].values())
    assert_holds(printed(db), then["printed"])
    with Collector(tmp_path, "--forward", "grpc://127.0.0.1:1", db=db) as collector:
        assert_holds(collector.get("/v1/stats", then["key"], by="stage"), then["stats"])
        collector.send(trace(llm(), trace_id="f" * 32), then["key"])
        cli("rebuild", "--db", db)
        total = collector.get("/v1/stats", then["key"])["total"]
        assert total["prompt_tokens"] == then["stats"]["total"]["prompt_tokens"] + 10
        assert collector.metric("backlog", then["key"]) >= then["stats"]["total"]["runs"]
