"""An SQLite store beside a temporary folder that is too small for it, as containers often have."""

import os
import random
import subprocess
import sys
from pathlib import Path

import pytest

from otel_koji.store import RunFilter, open_store
from tests.support.run_cases import asked
from tests.support.servers import require


@pytest.fixture
def db(tmp_path):
    """A store that is larger than SQLite's cache, so that rewriting it needs a temporary file."""
    rng, path = random.Random(0), str(tmp_path / "koji.db")
    with open_store(path) as store:
        store.add(asked("xylophonist", user_id="quixotic"))
        for _ in range(24):
            store.add(asked("kept", padding=rng.randbytes(2**20)))
        store.sweep()
    return path


def with_a_small_temporary_folder(folder, *python_arguments):
    """Run Python with a TMPDIR of 1 MiB, mounted in a namespace that ends with the process."""
    folder.mkdir()
    script = 'mount -t tmpfs -o size=1m tmpfs "$TMPDIR" && exec "$@"'
    command = [require("unshare"), "-rm", "sh", "-c", script, "sh", sys.executable]
    env = {name: value for name, value in os.environ.items() if name != "SQLITE_TMPDIR"}
    env["TMPDIR"] = str(folder)
    return subprocess.run([*command, *python_arguments], env=env, capture_output=True, text=True)


def test_erasing_works_without_room_in_the_temporary_folder(tmp_path, db):
    program = Path(sys.executable).with_name("otel-koji")
    words = program, "erase", "--db", db, "--user", "quixotic", "--yes"
    done = with_a_small_temporary_folder(tmp_path / "small", *words)
    assert done.returncode == 0, done.stderr
    assert b"xylophonist" not in (data := Path(db).read_bytes()) and b"quixotic" not in data
    with open_store(db) as store:
        assert len(store.page(None, RunFilter(q="kept"))[0]) == 24


def test_any_other_work_that_fills_the_temporary_folder_names_it(tmp_path, db):
    program = (
        "import sys; from otel_koji.store import open_store\n"
        "with open_store(sys.argv[1]).database.write() as session:\n"
        "    session.run('CREATE INDEX sorted ON koji_fragments (spans)')"
    )
    done = with_a_small_temporary_folder(tmp_path / "small", "-c", program, db)
    assert f"temporary folder {tmp_path / 'small'} has" in done.stderr
