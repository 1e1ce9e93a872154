"""No acknowledged span is lost or doubled, whatever dies."""

import random
import time

from otel_koji.store import open_store
from tests.support import servers
from tests.support.collectors import Collector
from tests.support.crashes import Senders, audit
from tests.support.servers import wait_for


def kill_repeatedly(collector, senders, times, rng, midway=lambda: None):
    for number in range(times):
        senders.wait_for_more()
        time.sleep(rng.uniform(0, 1.3 if number % 10 == 0 else 0.08))  # some past the first sweep
        collector.kill()
        collector.start()
        if number == times // 2:
            midway()


def test_fifty_kills_under_load_lose_nothing_in_the_store_or_at_the_forward_target(tmp_path):
    def restart_the_target():
        target.kill()
        time.sleep(1)
        target.start()

    with (
        Collector(tmp_path / "target") as target,
        Collector(tmp_path / "source", "--forward", f"grpc://{target.grpc}") as collector,
    ):
        with Senders(collector, seed=1) as senders:
            kill_repeatedly(collector, senders, 50, random.Random(1), restart_the_target)
        stored = audit(collector.db, senders.acknowledged)
        wait_for(lambda: backlog(collector.db) == 0, 180)

    assert senders.failures >= 50
    assert audit(target.db, senders.acknowledged) == stored


def test_fifty_kills_on_a_postgres_that_itself_stops_and_crashes_midway(tmp_path):
    def restart_postgres():
        for end in (postgres.stop, postgres.kill):
            senders.wait_for_more()
            end()
            assert collector.request("GET", "/healthz").status == 503
            assert collector.post_otlp(b"").status == 503
            postgres.start()

    with servers.Postgres(tmp_path / "postgres") as postgres:
        with (
            Collector(tmp_path, db=postgres.new_database()) as collector,
            Senders(collector, seed=2) as senders,
        ):
            kill_repeatedly(collector, senders, 50, random.Random(2), restart_postgres)
        audit(collector.db, senders.acknowledged)


def backlog(db):
    with open_store(db, create=False) as store, store.database.read() as session:
        return session.value("SELECT count(*) FROM koji_outbox")
