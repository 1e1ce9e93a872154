"""The commands that work on a store, and what `serve` says when it cannot start."""

import csv
import io
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import corpus_cases as corpus
from tests.support.collectors import Collector, body_of, cli, cli_rows
from tests.support.servers import free_port, wait_for
from tests.support.span_trees import llm, span, stage, trace

EXAMPLES = Path(__file__).parent.parent / "specification"
ANY_PORTS = ("--http", "127.0.0.1:0", "--grpc", "127.0.0.1:0")


@pytest.fixture
def filled(db):
    cli(
        "import", "--db", db, *corpus.bodies("coalex_decorators"), *corpus.bodies("oi_openai_error")
    )
    return db


def test_imported_runs_are_listed_shown_and_not_imported_twice(filled):
    again = cli("import", "--db", filled, *corpus.bodies("oi_openai_error"))
    assert "stored 0 spans; 5 were already there" in again.stderr

    (failed,) = cli_rows("ls", "--db", filled, "--status", "failed", "--json")
    table = cli("ls", "--db", filled).stdout.splitlines()
    assert len(table) == 3 and any(failed["koji_trace_id"] in line for line in table)
    for name in ("koji_trace_id", "trace_id", "run_id"):
        assert "Error code: 500" in cli("show", failed[name], "--db", filled).stdout


def test_the_documented_views_answer_the_same_on_both_engines(filled):
    def sql(query):
        return cli_rows("sql", "--db", filled, "--json", query)

    coalex = """
        SELECT trace_id, agent_id, span_count, duration_ms
        FROM silver_traces
        WHERE agent_id = 'ferry-desk-bot'
        ORDER BY ingested_at DESC
        LIMIT 10;
    """
    (found,) = sql(coalex)
    (summary,) = cli_rows(
        "export", "--db", filled, "--format", "summary", "--agent", "ferry-desk-bot"
    )
    (silver,) = sql("SELECT * FROM silver_traces WHERE agent_id = 'ferry-desk-bot'")
    assert found.items() <= summary.items()
    assert silver == summary | {"tenant_id": "default", "app_id": ""}

    (line,) = cli_rows("export", "--db", filled, "--status", "failed")
    trace, fields = line["trace"], ", ".join(f"s.{name}" for name in line["trace"]["stages"][0])
    joined = "FROM trace_stages s JOIN traces t ON t.id = s.trace_id WHERE t.status = 'failed'"
    assert sql(f"SELECT {fields} {joined} ORDER BY stage_order") == trace["stages"]
    (row,) = sql("SELECT * FROM traces WHERE status = 'failed'")
    assert [
        row[k] for k in ("trace_external_id", "started_at", "completed_at", "total_duration_ms")
    ] == [trace[k] for k in ("trace_id", "started_at", "completed_at", "duration_ms")]
    assert sql(
        "SELECT sum(prompt_tokens) AS n FROM llm_calls WHERE kind = 'llm' AND NOT duplicate"
    ) == [{"n": 649 + 1578 + 505}]


def test_sql_keeps_columns_of_one_name_and_survives_a_vast_number(filled):
    query = "SELECT 1 AS id, 2 AS id, 3 AS id_2, 1e5000 AS vast"
    assert cli_rows("sql", "--db", filled, "--json", query) == [
        {"id": 1, "id_3": 2, "id_2": 3, "vast": "Infinity"}
    ]


def test_an_argument_that_is_not_utf8_gives_no_traceback(filled):
    odd = "caf\udce9"
    said = cli("ls", "--db", filled, "--tenant", odd, "--agent", odd, "--model", odd).stderr
    assert "no runs match" in said
    assert "no such key" in cli("keys", "revoke", "--db", filled, odd, status=1).stderr
    assert cli_rows("sql", "--db", filled, "--json", f"SELECT '{odd}' AS a") == [{"a": "caf\ufffd"}]


def test_envelope_files_come_back_as_they_went_in(db):
    files = [EXAMPLES / "koji-clean.json", EXAMPLES / "koji-failed.json"]
    cli("import", "--db", db, *files, *files)
    cli("rebuild", "--db", db)

    exported = [
        {k: v for k, v in x.items() if k != "otel_trace_id"} for x in cli_rows("export", "--db", db)
    ]
    originals = [json.loads(path.read_text()) for path in files]
    assert sorted(exported, key=len) == originals
    assert {row["cost_usd"] for row in cli_rows("ls", "--db", db, "--json")} == {0.00095, None}


def test_an_envelope_keeps_its_runs_totals_models_and_energy(tmp_path):
    bodies = corpus.bodies("langgraph_loop")
    (tmp_path / "in.jsonl").write_text(cli("convert", *bodies).stdout)
    cli("import", "in.jsonl", cwd=tmp_path)
    (whole,) = cli_rows("convert", "--format", "summary", *bodies)
    (row,) = cli_rows("ls", "--json", "--model", "gpt-4o", cwd=tmp_path)
    assert row["models"] == whole["models"]
    for key in ("llm_calls", "prompt_tokens", "cost_usd", "energy_kwh", "carbon_kgco2eq_max"):
        assert row[key] == pytest.approx(whole[key])


def test_rebuild_keeps_the_users_prices_until_given_others(tmp_path):
    (tmp_path / "in.pb").write_bytes(body_of(trace(llm(1000, 0))))
    (tmp_path / "own.json").write_text('{"*": {"input_mtok": 1000, "output_mtok": 0}}')
    (tmp_path / "none.json").write_text("{}")
    cli("import", "in.pb", "--prices", "own.json", cwd=tmp_path)
    for flags, cost in (([], 1), (["--prices", "none.json"], 0.00015), ([], 0.00015)):
        cli("rebuild", *flags, cwd=tmp_path)
        assert cli_rows("ls", "--json", cwd=tmp_path)[0]["cost_usd"] == cost


def test_the_end_of_a_file_closes_a_rootless_run(tmp_path):
    (tmp_path / "part.pb").write_bytes(body_of(trace(span("root", stage("map")))[1:]))
    cli("import", "part.pb", cwd=tmp_path)
    (line,) = cli_rows("export", cwd=tmp_path)
    assert (line["trace"]["status"], line["incomplete"]) == ("complete", True)


def test_users_text_stays_text_in_csv_and_on_a_terminal(tmp_path):
    hostile = '=HYPERLINK("x"),\x1b[2J\r\nnext'
    (tmp_path / "in.pb").write_bytes(
        body_of(trace(span("r", stage(hostile, llm())), service=hostile))
    )
    cli("import", "in.pb", cwd=tmp_path)

    for shape, column in (("koji", "stage_name"), ("summary", "agent_id")):
        text = cli("export", "--csv", "--format", shape, cwd=tmp_path).stdout
        (row,) = csv.DictReader(io.StringIO(text))
        assert row[column] == "'" + hostile.replace("\r", "")
    for words in (["ls"], ["sql", "SELECT stage_name FROM trace_stages"]):
        shown = cli(*words, cwd=tmp_path).stdout
        assert "\x1b" not in shown and len(shown.splitlines()) == 2
    narrow = os.environ | {"PYTHONIOENCODING": "cp1252"}
    assert "\\u9eb9" in cli("sql", "SELECT '麹'", cwd=tmp_path, env=narrow).stdout


def test_prune_and_the_collectors_retention_delete_old_runs(tmp_path, filled):
    cli("prune", "--db", filled, status=2)
    assert "deleted 0 runs" in cli("prune", "--db", filled, "--max-size", "1GB").stderr
    assert "deleted 2 runs" in cli("prune", "--db", filled, "--max-age", "1s").stderr
    with Collector(tmp_path / "serve", "--max-age", "1s", db=filled) as collector:
        collector.send(trace(llm()))
        wait_for(lambda: collector.metric("runs_pruned_total") == 1)
        assert collector.get("/v1/traces")["items"] == []


@pytest.mark.parametrize("flag", ["--http", "--grpc"])
def test_a_taken_port_is_named_with_its_flag(tmp_path, flag):
    with socket.create_server(("127.0.0.1", 0), reuse_port=True) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        said = cli("serve", *ANY_PORTS, flag, address, status=1, cwd=tmp_path).stderr
    assert all(part in said for part in (address, "already in use", flag))


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        (["--db", "mysql://u:hunter2@127.0.0.1/x"], 1, "postgresql://"),
        (["--db", "postgresql://u:hunter2@127.0.0.1:{port}/x"], 1, "refused"),
        (["--forward", "ftp://u:hunter2@127.0.0.1"], 1, "grpc://"),
        (["--forward", "http://127.0.0.1:notaport"], 1, "port"),
        (["--forward", "jaeger"], 1, "HOST:PORT"),
        (["--sink", "pigeon://u:hunter2@127.0.0.1"], 1, "unknown sink"),
        (["--http", "0.0.0.0:0"], 1, "--allow-open"),
        (["--http", "4318x"], 2, "HOST:PORT"),
        (["--jwt-audience", "koji"], 2, "--jwt-key"),
        (["--max-age", "soon"], 2, "30d"),
        (["--tls-cert", "c.pem"], 2, "--tls-key"),
        (["--tls-cert", "c.pem", "--tls-key", "k.pem"], 1, "c.pem"),
    ],
)
@pytest.mark.long
def test_a_bad_setting_stops_the_start_with_its_cause_and_no_password(
    tmp_path, words, status, cause
):
    words = [word.format(port=free_port()) for word in words]
    said = cli("serve", *ANY_PORTS, *words, status=status, cwd=tmp_path).stderr
    assert cause in said and "hunter2" not in said


@pytest.mark.parametrize(
    ("module", "words", "extra"),
    [("aiohttp", [], "collector"), ("psycopg", ["--db", "postgresql://127.0.0.1/x"], "postgres")],
)
def test_a_missing_extra_is_named(tmp_path, module, words, extra):
    program = f"import sys; sys.modules[{module!r}] = None\n"
    program += "from otel_koji_collector.cli import main; sys.exit(main())"
    command = [sys.executable, "-c", program, "serve", *ANY_PORTS, *words]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, timeout=60)
    assert (done.returncode, f"otel-koji[{extra}]" in done.stderr) == (1, True)


def test_flags_of_serve_can_be_given_as_variables(tmp_path):
    env = {
        "OTEL_KOJI_SINK": f"jsonl:{tmp_path}/a.jsonl,jsonl:{tmp_path}/b.jsonl",
        "OTEL_KOJI_IDLE_TIMEOUT": "100ms",
        "OTEL_KOJI_LONG_IDS": "true",
    }
    with Collector(tmp_path, env=env) as collector:
        collector.send(trace(span("root", stage("map")))[1:])
        wait_for(lambda: all((tmp_path / name).exists() for name in ("a.jsonl", "b.jsonl")))
        collector.stop()
    line = json.loads((tmp_path / "b.jsonl").read_text())
    assert (line["incomplete"], len(line["trace"]["trace_id"])) == (True, 20)


def test_a_misspelt_flag_is_named_beside_the_commands_own():
    said = cli("ls", "--agnet", "x", status=2).stderr
    assert "unrecognized arguments: --agnet" in said and "--agent" in said
