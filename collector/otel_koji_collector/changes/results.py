"""What a search for changes says. These are the objects of `changes --json`."""

from typing import Any

from msgspec import Struct, structs

from otel_koji_collector.comparison.results import Measure


class Change(Measure):
    """A finding of `compare`, with whose it is and when it began."""

    agent_id: str | None = None
    tenant: str = ""
    at: str = ""
    ended_at: str | None = None  # if a later change took it back
    version: str | None = None  # one that first ran at about that time
    is_new_error: bool = False
    # The periods that were compared, as `compare --ranges` takes them.
    before_range: str = ""
    after_range: str = ""


class Release(Struct):
    """The first run of a version."""

    agent_id: str | None
    version: str
    at: str
    previous: str | None  # the version of the run before it


class Changes(Struct):
    items: list[Change]  # worse before better, and newest first
    versions: list[Release]
    since: str
    until: str
    searched_at: str  # the oldest of the searches that this comes from
    agents: int  # those that had runs
    too_few: list[str | None]  # the ones among them that had too few to search


def change_of(finding: Measure, **fields: Any) -> Change:
    return Change(**structs.asdict(finding), **fields)
