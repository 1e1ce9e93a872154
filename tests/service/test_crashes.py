"""No acknowledged span is lost or doubled, whatever dies."""

from tests.support import crashes


def test_kills_under_load_lose_nothing_in_the_store_or_at_the_forward_target(tmp_path):
    crashes.kill_a_forwarding_collector(tmp_path, times=5)


def test_kills_on_a_postgres_that_itself_stops_and_crashes_midway(tmp_path):
    crashes.kill_a_collector_and_its_postgres(tmp_path, times=5)
