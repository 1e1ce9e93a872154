"""Roll deltas up into the sums, the counters and the search index.

Ingest only appends a delta. The rollup happens later, in bulk, and in one process at a time.
"""

from collections import defaultdict

from otel_koji.store.engines.database import Session
from otel_koji.store.records import counters, search_index, sum_tables
from otel_koji.store.records.deltas import Delta, Entry, take_oldest
from otel_koji.store.records.duplicates import Duplicates
from otel_koji.store.records.tally import Tally, tally
from otel_koji.times import now_ms

_DELTAS_A_ROLLUP = 64

Signed = list[tuple[int, Entry]]


def roll_up(session: Session, duplicates: Duplicates) -> None:
    session.exclude_others("rollup")
    deltas: list[Delta] = []
    # A correction queues behind the deltas that stored its calls. So the sums are always those of
    # rows that existed together, and a row that counts no run and no call is empty.
    while more := take_oldest(session, _DELTAS_A_ROLLUP):
        deltas += more
        corrections = duplicates.mark(session, [call for d in more for _, call in d.calls])
        Delta(corrections=corrections).save(session)
        if not corrections or len(deltas) >= 2 * _DELTAS_A_ROLLUP:
            break
    search_index.update(session, deltas)

    changes = [
        (sign, ref, entry, None if ref is None else counters.counted_part(entry))
        for delta in deltas
        for sign, ref, entry in delta.entries()
    ]
    revised = {ref for sign, ref, _, counted in changes if counted and sign < 0}
    new: list[Entry] = []  # nearly all; one tally of them serves the sums and the counters
    others: Signed = []
    revisions: dict[int | None, Signed] = defaultdict(list)
    for sign, ref, entry, counted in changes:
        if counted is entry and ref not in revised:
            new.append(entry)
            continue
        others.append((sign, entry))
        if counted:
            revisions[ref].append((sign, counted))
    of_new = [(1, tally(new))]
    sum_tables.add(session, sum_tables.changes_of(of_new + tallies(others)))
    groups = [of_new, *map(tallies, revisions.values())]
    counters.add(session, [counters.figures_of(group) for group in groups], now_ms())


def tallies(changes: Signed) -> list[tuple[int, Tally]]:
    """Tally what was added and what was removed, each with its sign."""
    return [(sign, tally(entry for its, entry in changes if its == sign)) for sign in (1, -1)]
