import os
import signal

import pytest
from hypothesis import HealthCheck, settings

from tests.support import forking, servers
from tests.support.collectors import Collector

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# A developer's own settings must not steer the tests, nor send their spans anywhere.
for name in [name for name in os.environ if name.startswith(("OTEL_", "OPENINFERENCE_"))]:
    del os.environ[name]

# The tests start hundreds of processes, each of which would compile the source again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

# A shell ignores Ctrl-C for a background job, and the programs under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_addoption(parser):
    parser.addoption("--fork-commands", action="store_true", help="see tests/support/forking.py")


def pytest_collection_modifyitems(config):
    if config.getoption("--fork-commands"):
        forking.turn_on()


@pytest.fixture(scope="session")
def postgres(tmp_path_factory):
    with servers.Postgres(tmp_path_factory.mktemp("postgres"), fsync=False) as server:
        yield server


@pytest.fixture(params=["sqlite", "postgres"])
def db(request, tmp_path):
    """The location of an empty store, on each engine."""
    if request.param == "sqlite":
        return str(tmp_path / "koji.db")
    return request.getfixturevalue("postgres").new_database()


@pytest.fixture
def collector(tmp_path):
    with Collector(tmp_path) as running:
        yield running
