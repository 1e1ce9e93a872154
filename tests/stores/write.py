"""Write this schema version's fixtures: `python -m tests.stores.write`. Never rewrite old ones.

Each is a small store with every kind of state, beside what the commands then printed for it.
"""

import gzip
import json
import subprocess
import tempfile
from pathlib import Path

from otel_koji.store.engines import schema
from tests.support import corpus_cases as corpus
from tests.support import servers
from tests.support.collectors import Collector, cli, cli_rows
from tests.support.span_trees import llm, span, stage, trace

FOLDER = Path(__file__).parent
FORMATS = ("koji", "summary", "calls", "tracellm", "kaizen", "otlp", "feedback")
VIEWS = ("traces", "trace_stages", "silver_traces", "llm_calls")


def printed(db):
    """Everything that users can read from a store."""
    rows = {name: cli_rows("export", "--db", db, "--format", name) for name in FORMATS}
    for view in VIEWS:
        rows[view] = cli_rows("sql", "--db", db, "--json", f"SELECT * FROM {view} ORDER BY 1, 2")
    return rows


def fill(folder, db):
    """Return the key that reads it."""
    with Collector(folder, "--forward", "grpc://127.0.0.1:1", db=db) as collector:
        key = collector.create_key("acme", "shop")
        for case in ("oi_openai_error", "langchain_plus_openai_split_traces", "otel_openai_v2"):
            for path in corpus.bodies(case):
                collector.send(path.read_bytes(), key)
        odd = {
            "input.value": "to someone@example.com",
            "bytes": b"\xff",
            "list": [1.5, {"a": None}],
        }
        collector.send(trace(span("root", stage("extract", *[llm(more=odd)] * 70))), key)
        posted = {"task_id": "triage", "prompt_text": "hello", "tokens": 3}
        call = collector.request("POST", "/api/v1/traces", key, json=posted).json()
        record = collector.get("/api/v1/telemetry/traces", key)["items"][-1]
        for method, path, body in (
            ("POST", f"/api/v1/traces/{call['id']}/score", {"score": 0.8}),
            ("POST", "/api/v1/feedback", {"task_name": "triage", "output": "fine", "score": 1}),
            ("DELETE", f"/api/v1/telemetry/traces/{record['id']}", None),
        ):
            assert collector.request(method, path, key, json=body).status < 300
        envelope = FOLDER.parent / "specification/koji-clean.json"
        cli("import", "--db", db, "--tenant", "acme", "--app", "shop", envelope)
        stats = collector.get("/v1/stats", key, by="stage")
        collector.stop()
    return {"key": key, "stats": stats, "printed": printed(db)}


def main():
    def keep(name, data):
        with (FOLDER / f"version-{schema.VERSION}.{name}.gz").open("xb") as file:
            file.write(gzip.compress(data, mtime=0))

    with tempfile.TemporaryDirectory() as scratch, servers.Postgres(f"{scratch}/pg") as postgres:
        db = Path(scratch, "koji.db")
        keep("sqlite.json", json.dumps(fill(scratch, db)).encode())
        keep("sqlite", db.read_bytes())
        url = postgres.new_database()
        keep("postgres.json", json.dumps(fill(scratch, url)).encode())
        dump = [Path(postgres.command[0]).with_name("pg_dump"), "--no-owner", "--inserts", url]
        lines = subprocess.run(dump, capture_output=True, check=True).stdout.splitlines(True)
        keep("postgres", b"".join(line for line in lines if not line.startswith(b"\\")))


if __name__ == "__main__":
    main()
