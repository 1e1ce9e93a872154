"""Write this schema version's fixtures: `python -m tests.stores.write`. Never rewrite old ones.

Each is a small store with every kind of state, beside what the commands then printed for it.
"""

import gzip
import io
import json
import subprocess
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

import psycopg
from msgspec.structs import replace

from otel_koji.spans.record import Link
from otel_koji.store import open_store
from otel_koji.store.engines import schema
from otel_koji.store.state.alerts import Alert, Alerts
from otel_koji_collector.cli import main as run_command
from tests.support import corpus_cases as corpus
from tests.support import servers
from tests.support.collectors import Collector, cli
from tests.support.span_trees import llm, span, stage, trace

FOLDER = Path(__file__).parent
FORMATS = ("koji", "summary", "calls", "tracellm", "kaizen", "otlp", "feedback")
VIEWS = ("traces", "trace_stages", "silver_traces", "llm_calls", "run_places")
ASKED = (
    "/v1/traces?q=ferry",
    "/v1/traces?label.team=search&min_score=0.5",
    "/v1/stats?by=user",
    "/v1/stats?by=label.team",
    "/v1/errors",
    "/api/v1/tasks",
)


def printed(db):
    """Everything that users can read from a store."""
    rows = {name: _lines("export", "--db", db, "--format", name) for name in FORMATS}
    for view in VIEWS:
        rows[view] = _lines("sql", "--db", db, "--json", f"SELECT * FROM {view} ORDER BY 1, 2")
    return rows


def _lines(*words):
    """In this process: a new one for each would take most of the tests' time."""
    with redirect_stdout(io.TextIOWrapper(output := io.BytesIO(), "utf-8")):
        assert run_command(list(map(str, words))) == 0
        return [json.loads(line) for line in output.getvalue().splitlines()]


def restore(db, version):
    """Put a fixture at `db`, and return what its release said of it."""
    engine = "postgres" if "://" in db else "sqlite"
    data, then = (
        gzip.decompress((FOLDER / f"version-{version}.{engine}{kind}.gz").read_bytes())
        for kind in ("", ".json")
    )
    if engine == "sqlite":
        Path(db).write_bytes(data)
    else:
        with psycopg.connect(db) as connection:
            connection.execute(data)
    return json.loads(then)


def fill(folder, db):
    """Return its keys, and what could be read from it."""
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
        send_a_conversation(collector, sender := collector.create_key("acme", "shop", "send"))
        collector.send(trace(span("root", error="before any stage")), key)
        send_a_sampled_request_that_merges(collector, key)
        task = {"name": "described", "description": "Sorts tickets"}
        assert collector.request("POST", "/api/v1/tasks", key, json=task).status == 201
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
        answers = {path: collector.get(path, key) for path in ASKED}
        assert all(a if isinstance(a, list) else a["items"] for a in answers.values()), answers
        assert collector.metric("spans_stored_total", key)  # a scrape leaves counters in the store
        collector.stop()
    with open_store(str(db)) as store:
        Alerts(store.database).change(Alert("spend", "acme", "u-1"), fires=True, message="{}")
    return {
        "key": key,
        "sender": sender,
        "stats": stats,
        "answers": answers,
        "printed": printed(db),
    }


def send_a_conversation(collector, key):
    """A span to a request, so that each is compressed against the last; then a log record."""
    who = {"user.id": "u-1", "session.id": "s-1", "koji.label.team": "search"}
    calls = [llm(more={"input.value": "When is the next ferry? " * n}) for n in (20, 21)]
    spans = trace(span("root", stage("answer", *calls), span("query"), attributes=who))
    for one in reversed(spans):
        collector.send([one], key)
    record = {
        "traceId": spans[0].trace_id,
        "spanId": spans[0].span_id,
        "timeUnixNano": spans[0].end_ns,
        "eventName": "gen_ai.evaluation.result",
        "attributes": [{"key": "gen_ai.evaluation.score.value", "value": {"doubleValue": 0.9}}],
    }
    logs = {"resourceLogs": [{"scopeLogs": [{"logRecords": [record]}]}]}
    assert collector.request("POST", "/v1/logs", key, json=logs).json() == {}


def send_a_sampled_request_that_merges(collector, key):
    """It leaves an alias, a withdrawal, a link and a sample weight."""
    job = span(
        "job",
        llm(30, 3),
        attributes={"koji.pipeline.name": "job"},
        links=(Link("e" * 32, "e" * 16),),
    )
    request, pipeline, call = (
        replace(x, trace_state="ot=th:8") for x in trace(span("GET /job", job))
    )
    collector.send([request, call], key)
    collector.send([pipeline], key)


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
