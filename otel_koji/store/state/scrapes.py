"""What Prometheus has been told. It cannot be taken back, and only one collector tells it."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from operator import add
from typing import NamedTuple

from otel_koji.errors import Unavailable
from otel_koji.runs.model import Caller
from otel_koji.store.engines.database import Database, Session
from otel_koji.store.records.counters import BINS, KEY, Series, offset
from otel_koji.store.records.tally import CALL
from otel_koji.times import now_ms

# Prometheus forgets a series that it has not seen for this long.
LEASE_MS = 300_000
_RENEW_MS = 30_000
# A fall that nothing makes up for within this time is written off.
# It would otherwise hold the counter still, and hide new spending from alerts.
FALL_WAITS_MS = 900_000
RECENT_MS = 900_000


class Report(NamedTuple):
    term: int  # how many times the reporting has passed to another collector
    counters: dict[Series, list[int]]  # summed over the apps that the caller sees
    failed_early: Mapping[str, int] = {}  # by agent, within RECENT_MS


@dataclass
class _Counter:
    series: Series
    reported: list[int]
    pending: list[int]
    owed_ms: int | None


def scrape(database: Database, caller: Caller, address: str) -> Report:
    """Return the caller's counters, or none if a collector at another `address` reports them."""
    now = now_ms()
    with database.read() as session:
        reporter, term, scraped_ms = session.run(
            "SELECT address, term, scraped_ms FROM koji_reporter"
        )[0]
        counters = _load(session, caller)
    # The claim on a term ends with its process, so winning it shows that the reporter has gone.
    is_vacant = database.claim(f"metrics {term}") or 0 < scraped_ms < now - LEASE_MS
    if reporter != address and not is_vacant:
        return Report(term, {})
    if reporter != address or scraped_ms < now - _RENEW_MS or any(any(c.pending) for c in counters):
        try:
            with database.write() as session:
                session.exclude_others("counters")
                if session.run("SELECT address, term FROM koji_reporter")[0] != (reporter, term):
                    return Report(term, {})
                new_term = term + (reporter not in ("", address))
                database.claim(f"metrics {new_term}")
                sql = "UPDATE koji_reporter SET address = ?, term = ?, scraped_ms = ?"
                session.run(sql, address, new_term, now)
                advanced = _advance(session, _load(session, caller), now)
            term, counters = new_term, advanced
        except Unavailable:  # on a full disk, the figures of the last scrape still stand
            if reporter != address:
                raise
    sums: dict[Series, list[int]] = {}
    for counter in counters:
        key, figures = counter.series._replace(app=""), counter.reported
        sums[key] = list(map(add, sums[key], figures)) if key in sums else figures
    return Report(term, sums)


def _load(session: Session, caller: Caller) -> list[_Counter]:
    rows = session.run(
        f"SELECT {KEY}, reported, pending, owed_ms FROM koji_counters"
        f" WHERE tenant = ? AND ? IN ('', app) ORDER BY {KEY}",
        caller.tenant,
        caller.app,
    )
    return [_Counter(Series(*r[:6]), json.loads(r[6]), json.loads(r[7]), r[8]) for r in rows]


def _advance(session: Session, counters: list[_Counter], now: int) -> list[_Counter]:
    """Report each series' pending rises. A fall waits for a later rise of the same series."""
    changed = [counter for counter in counters if any(counter.pending)]
    for counter in changed:
        if counter.owed_ms is not None and counter.owed_ms < now - FALL_WAITS_MS:
            counter.pending = [max(value, 0) for value in counter.pending]
        if counter.series.kind != CALL:  # a run that moved to another bin is still one run
            offset((counter.pending, index) for index in range(BINS))
        counter.reported = list(map(add, counter.reported, (max(x, 0) for x in counter.pending)))
        counter.pending = [min(value, 0) for value in counter.pending]
        counter.owed_ms = (counter.owed_ms or now) if any(counter.pending) else None
    session.insert(
        "koji_counters",
        (*Series._fields, "reported", "pending", "owed_ms", "changed_ms"),
        [
            (*c.series, json.dumps(c.reported), json.dumps(c.pending), c.owed_ms, now)
            for c in changed
        ],
        f"ON CONFLICT ({KEY}) DO UPDATE SET reported = excluded.reported,"
        " pending = excluded.pending, owed_ms = excluded.owed_ms",
    )
    return counters
