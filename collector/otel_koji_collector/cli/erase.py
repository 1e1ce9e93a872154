"""`otel-koji erase`: remove a user, a session or a run from a store."""

import argparse
import sys

from otel_koji.errors import BadInput
from otel_koji.spans.values import clean_text
from otel_koji.store import open_store
from otel_koji.store.write import erasure
from otel_koji.times import timestamp
from otel_koji_collector.cli import options
from otel_koji_collector.terminal import tables

_SUBJECTS: dict[erasure.Field, tuple[str, str]] = {
    "user_id": ("--user", "every trace that names this user"),
    "session_id": ("--session", "every trace that names this session"),
    "run_id": ("--run", "this run's trace, by any of its ids"),
}
_COLUMNS = ("RUN", "STARTED", "TENANT", "AGENT", "USER", "SESSION", "WHY")
_REMAINS = {
    "sqlite": "Backups, and what sinks and forward targets already have, remain",
    "postgres": (
        "Postgres keeps their bytes until VACUUM FULL, and in its log and backups. What sinks and "
        "forward targets already have remains"
    ),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_db(parser)
    subject = parser.add_mutually_exclusive_group(required=True)
    for field, (flag, meaning) in _SUBJECTS.items():
        subject.add_argument(flag, dest=field, type=clean_text, metavar="ID", help=meaning)
    parser.add_argument(
        "--tenant", type=clean_text, help="whose id it is; needed where several tenants have it"
    )
    parser.add_argument("--yes", action="store_true", help="erase; without it, only list")


def run(arguments: argparse.Namespace) -> None:
    by = next(field for field in _SUBJECTS if getattr(arguments, field) is not None)
    with open_store(arguments.db, create=False) as store:
        caller = options.read_tenant(arguments)
        doomed = erasure.find(store.database, caller, by, getattr(arguments, by))
        if doomed.runs:
            print(tables.aligned(_COLUMNS, _rows(doomed)), flush=True)
        if len(doomed.tenants) > 1:
            raise BadInput(f"{', '.join(doomed.tenants)} each have this id; choose with --tenant")
        if arguments.yes:
            erasure.erase(store.database, doomed, store.purge_search)
    if not doomed.tenants:
        said = "nothing in the store has this id"
    elif arguments.yes:
        said = f"erased {_counted(doomed)}. {_REMAINS[store.database.dialect]}"
    else:
        said = f"would erase {_counted(doomed)}; add --yes to do it"
    print(f"otel-koji: {said}", file=sys.stderr)


def _rows(doomed: erasure.Doomed) -> list[list[str | None]]:
    return [
        [
            *(row.koji_trace_id, timestamp(row.started_ms), row.tenant, row.agent_id),
            *(row.user_id, row.session_id),
            "has the id" if row.run_id in doomed.asked_for else "its trace has the id",
        ]
        for row in doomed.runs
    ]


def _counted(doomed: erasure.Doomed) -> str:
    counts = (
        (len(doomed.runs), "run", "runs"),
        (doomed.spans, "span", "spans"),
        (len(doomed.feedback), "feedback entry", "feedback entries"),
        (doomed.queued, "queued delivery", "queued deliveries"),
    )
    return ", ".join(f"{n} {one if n == 1 else many}" for n, one, many in counts if n)
