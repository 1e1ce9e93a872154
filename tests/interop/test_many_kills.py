"""The crash tests as long series."""

from tests.support import crashes


def test_fifty_kills_under_load_lose_nothing_in_the_store_or_at_the_forward_target(tmp_path):
    crashes.kill_a_forwarding_collector(tmp_path, times=50)


def test_fifty_kills_on_a_postgres_that_itself_stops_and_crashes_midway(tmp_path):
    crashes.kill_a_collector_and_its_postgres(tmp_path, times=50)


def test_thirty_kills_of_workers_and_of_their_parent_lose_and_double_nothing(tmp_path, db):
    crashes.kill_workers_and_their_parent(tmp_path, db, times=30)
