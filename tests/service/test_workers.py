"""`serve --workers`."""

import gzip
import random

import psutil
import pytest
from msgspec.structs import replace

from tests.support.agents import agent_run
from tests.support.collectors import Collector, body_of, cli, cli_rows
from tests.support.crashes import kill_workers_and_their_parent
from tests.support.servers import wait_for


def test_workers_give_the_rows_answers_and_counts_of_one_process(tmp_path, db):
    spans = [span for seed in range(16) for span in agent_run(6, seed)[0]]
    spans[0].attributes["output.value"] = "write to ann@example.org"
    random.Random(0).shuffle(spans)
    invalid = replace(spans[0], span_id="0" * 16)
    bodies = [body_of([*spans[:100], invalid]), body_of(spans[90:]), body_of(spans[:2])]

    def outcome(name, *flags, db=None):
        with Collector(tmp_path / name, "--content", "redact", *flags, db=db) as collector:
            answers = [collector.post_otlp(body).data for body in bodies]
            packed = collector.post_otlp(
                gzip.compress(bodies[1]), None, {"Content-Encoding": "gzip"}
            )
            answers += [packed.status, collector.send_grpc(bodies[0])]
            answers.append(collector.post_otlp(bodies[0][:-5]).status)
            counts = [
                collector.metric(f"spans_{x}_total") for x in ("stored", "duplicate", "rejected")
            ]
            children = psutil.Process(collector.process.pid).children()
            collector.stop()
        assert len(children) == (3 if flags else 0) and not any(
            map(psutil.Process.is_running, children)
        )
        assert "ann@" not in cli("export", "--db", collector.db, "--format", "otlp").stdout
        rows = cli_rows("export", "--db", collector.db, "--format", "summary")
        return answers, counts, {row["run_id"]: row | {"ingested_at": 0} for row in rows}

    answers, counts, rows = outcome("workers", "--workers", 3, db=db)
    assert (answers, counts, rows) == outcome("alone")
    assert (counts[0], counts[2], len(rows), answers[-1]) == (len(spans), 2, 16, 400)


def test_kills_of_workers_and_of_their_parent_lose_and_double_nothing(tmp_path, db):
    kill_workers_and_their_parent(tmp_path, db, times=3)


def test_an_idle_worker_that_dies_is_replaced(tmp_path):
    with Collector(tmp_path, "--workers", 2) as collector:
        parent = psutil.Process(collector.process.pid)
        (dead := parent.children()[0]).kill()
        wait_for(lambda: len(set(parent.children()) - {dead}) == 2, 60, "another worker")
        assert wait_for(lambda: collector.metric("worker_restarts_total")) == 1
        collector.send(agent_run(10)[0])
        assert collector.metric("spans_stored_total") == 21


@pytest.mark.parametrize("count", ["0", "65", "1.5"])
def test_an_impossible_number_of_workers_is_refused(count):
    assert "from 1 to 64" in cli("serve", "--workers", count, status=2).stderr
