"""Runs that agree in a few labels share a profile, and each profile keeps a count of its runs.

So a run needs one number and one index for all those labels, and a total never counts runs.
"""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Protocol

from otel_koji.formats.outcome import SLOW_MS, Outcome
from otel_koji.runs.model import Run
from otel_koji.spans.values import dump_json
from otel_koji.store.engines.database import Session

_UPSERT = """
    ON CONFLICT (id) DO UPDATE SET runs = p.runs + excluded.runs,
        retries = p.retries + excluded.retries,
        last_call_ms = CASE WHEN p.last_call_ms < excluded.last_call_ms
            THEN excluded.last_call_ms ELSE p.last_call_ms END
"""


class Profile(NamedTuple):
    tenant: str
    app: str
    agent_id: str
    status: str  # TraceLLM's, or `running`
    slow: int
    retried: int
    model: str
    project: str
    environment: str


# For a change to a profile that is already stored, whose labels stay as they are.
_STORED = Profile("", "", "", "", 0, 0, "", "", "")


def profile_of(run: Run, outcome: Outcome, tenant: str, app: str) -> Profile:
    return Profile(
        tenant,
        app,
        run.agent_id or "",
        "running" if run.end_ms is None else outcome.status,
        int((run.duration_ms or 0) >= SLOW_MS),
        int(outcome.retries > 0),
        outcome.model or "",
        outcome.project,
        outcome.environment,
    )


@lru_cache(maxsize=4096)
def profile_id(profile: Profile) -> int:
    """Return a hash of the profile as its id, so that writers need not agree on numbers."""
    return int.from_bytes(hashlib.sha256(dump_json(profile)).digest()[:8], signed=True)


class _Row(Protocol):
    @property
    def profile(self) -> int: ...
    @property
    def retries(self) -> int: ...


@dataclass(slots=True)
class _Change:
    profile: Profile = _STORED
    runs: int = 0
    retries: int = 0
    last_call_ms: int = 0


class ProfileCounts:
    """One transaction's changes to the counts."""

    def __init__(self) -> None:
        self._changes: dict[int, _Change] = {}

    def add(self, row: _Row, profile: Profile, last_call_ms: int) -> None:
        change = self._counted(row, 1)
        change.profile = profile
        change.last_call_ms = max(change.last_call_ms, last_call_ms)

    def remove(self, rows: Iterable[_Row]) -> None:
        for row in rows:
            self._counted(row, -1)

    def save(self, session: Session, now_ms: int) -> None:
        # In one order, so that two collectors cannot deadlock.
        changes = sorted(self._changes.items())
        session.insert(
            "koji_profiles AS p",
            ("id", *Profile._fields, "runs", "retries", "last_call_ms", "created_ms"),
            [(key, *c.profile, c.runs, c.retries, c.last_call_ms, now_ms) for key, c in changes],
            _UPSERT,
        )
        if shrunk := [key for key, change in changes if change.runs <= 0]:
            session.run("DELETE FROM koji_profiles WHERE id IN ? AND runs <= 0", shrunk)

    def _counted(self, row: _Row, sign: int) -> _Change:
        change = self._changes.get(row.profile)
        if change is None:
            change = self._changes[row.profile] = _Change()
        change.runs += sign
        change.retries += sign * row.retries
        return change
