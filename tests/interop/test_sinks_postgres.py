import uuid

from tests.interop.sink_outages import feed_through_a_crash
from tests.support.koji_databases import KojiDatabase
from tests.support.servers import Postgres
from tests.support.sink_cases import converted, small_trace, unordered


def test_a_crash_of_the_database_loses_and_doubles_nothing(tmp_path):
    with Postgres(tmp_path / "postgres") as postgres:
        database = KojiDatabase(postgres)
        poison = small_trace(attributes={"koji.document.id": str(uuid.uuid4())})
        log = feed_through_a_crash(tmp_path, postgres, database.url(), poison)
        assert unordered(database.envelopes()) == unordered(line["trace"] for line in converted())
    assert database.password not in log
