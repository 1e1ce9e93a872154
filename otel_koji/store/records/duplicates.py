"""Find the calls that two runs recorded, and choose the copy that counts."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

from otel_koji.runs.duplicates import IN_A_LOG, LOG_SLACK_MS, is_same_call
from otel_koji.store.engines.database import Session
from otel_koji.store.records.deltas import SAMPLE_COLUMNS, Correction, RunSample
from otel_koji.store.records.rows import CALL_COLUMNS, CallRow

# A response id on more calls than this is a mock's constant, not a sign of a repeat.
_MAX_SHARING_AN_ID = 64
_MAX_CONSTANT_IDS = 10_000
# These bound the search for copies without a response id: how long before a call its copy may have
# begun, how far a chain of overlapping calls is followed, and how many calls it may hold.
_EARLIER_MS, _CHAIN_MS, _MAX_CHAINED = 300_000, 30_000, 2000

_Found = dict[tuple[int, str], tuple[CallRow, int]]  # each with the number of spans in its run
_SELECT = (
    f"SELECT {CALL_COLUMNS}, (SELECT span_count FROM koji_runs r WHERE r.trace_ref = c.trace_ref"
    " AND r.root_id = c.root_id) FROM koji_calls c"
)
_WITH_KEYS = (
    "FROM koji_calls INDEXED BY koji_calls_recorder WHERE tenant = ? AND recorder IN ?"
    " AND started_ms BETWEEN ? AND ? AND started_ms + duration_ms >= ?"
    " AND match_key <> 0 AND match_key IN ?"
)


class _Sighted(NamedTuple):
    """What the index holds of a call."""

    match_key: int
    started_ms: int
    duration_ms: int
    recorder: int
    trace_ref: int
    span_id: str
    urgency: int  # 1 for a call that has changed, and 2 if that is marked as a duplicate


_sighted = attrgetter(*_Sighted._fields[:-1])


class Duplicates:
    def __init__(self, skip_locked: str = "") -> None:
        self._skip_locked = skip_locked
        self._constant_ids: set[tuple[str, str | None]] = set()

    def mark(self, session: Session, changed: Iterable[CallRow]) -> list[Correction]:
        """Judge the copies of calls that were stored or deleted, and return what that changes."""
        by_tenant: dict[str, list[CallRow]] = defaultdict(list)
        for call in changed:
            by_tenant[call.tenant].append(call)
        corrections = []
        for calls in by_tenant.values():
            verdicts = list(_judge(self._candidates(session, calls).values()))
            # A copy that counts in place of a deleted one is no new call, so metrics ignore it.
            displacing = {rival for call, rival in verdicts if rival and not call.duplicate}
            for call, rival in verdicts:
                if bool(rival) != bool(call.duplicate) and (run := self._flip(session, call)):
                    counts = rival or (call if call in displacing else None)
                    plain, ref = call._replace(duplicate=0), counts.trace_ref if counts else None
                    corrections.append(Correction(-1 if rival else 1, run, plain, ref))
            self._drop_runs_of_logs(session, [call for call, rival in verdicts if rival])
        return corrections

    def are_all_in_spans(self, session: Session, calls: Sequence[CallRow]) -> bool:
        """Whether the spans of other traces record every one of these calls from log records."""
        if not (calls := [call for call in calls if call.match_key]):  # those with counts
            return False
        found = self._candidates(session, calls, stored=0)
        in_spans = [pair for pair in found.values() if pair[0].sighting.recorded != IN_A_LOG]
        repeated = {call for call, rival in _judge(in_spans + [(c, 0) for c in calls]) if rival}
        return repeated.issuperset(calls)

    def _candidates(self, session: Session, calls: Sequence[CallRow], stored: int = 1) -> _Found:
        """Load the calls that may be copies of these, and their copies in turn.

        `stored` is how many times each of `calls` is in the store itself.
        """
        found = self._sharing_an_id(session, calls, stored)
        by_key = _sharing_a_key(session, [*calls, *(call for call, _ in found.values())])
        others = [call for key, (call, _) in by_key.items() if key not in found]
        return self._sharing_an_id(session, others, 1) | by_key | found

    def _sharing_an_id(self, session: Session, calls: Sequence[CallRow], stored: int) -> _Found:
        named = {(call.tenant, call.response_id) for call in calls if call.response_id}
        if not (ids := [response_id for _, response_id in named - self._constant_ids]):
            return {}
        tenant = calls[0].tenant
        where = "INDEXED BY koji_calls_response WHERE response_id IN ? AND tenant = ?"
        shared = session.run(
            f"SELECT response_id, count(*) FROM koji_calls {where}"
            " GROUP BY response_id HAVING count(*) > ? OR sum(duplicate) > 0",
            *(ids, tenant, stored),
        )
        if len(self._constant_ids) > _MAX_CONSTANT_IDS:
            self._constant_ids.clear()
        self._constant_ids.update((tenant, x) for x, n in shared if n > _MAX_SHARING_AN_ID)
        ids = [response_id for response_id, n in shared if n <= _MAX_SHARING_AN_ID]
        rows = session.run(f"{_SELECT} {where}", ids, tenant) if ids else ()
        return {row[:2]: (CallRow(*row[:-1]), row[-1]) for row in rows}

    def _flip(self, session: Session, call: CallRow) -> RunSample | None:
        """Change a call's mark, and return its run; or None if the call was replaced meanwhile.

        Waiting for a locked call could deadlock. Its replacement is judged by the next rollup.
        """
        replaced = f"SELECT {CALL_COLUMNS} FROM koji_calls WHERE trace_ref = ? AND span_id = ?"
        if session.run(f"{replaced} {self._skip_locked}", *call[:2]) != [call]:
            return None
        sql = "UPDATE koji_calls SET duplicate = 1 - duplicate WHERE trace_ref = ? AND span_id = ?"
        session.run(sql, *call[:2])
        sql = f"SELECT {SAMPLE_COLUMNS} FROM koji_runs WHERE trace_ref = ? AND root_id = ?"
        return RunSample(*session.run(sql, call.trace_ref, call.root_id)[0])

    def _drop_runs_of_logs(self, session: Session, repeated: list[CallRow]) -> None:
        """Have a trace derived again if spans record all the calls of one of its runs of logs."""
        runs = {(c.trace_ref, c.root_id) for c in repeated if c.sighting.recorded == IN_A_LOG}
        for ref, root_id in sorted(runs):
            session.run(
                "UPDATE koji_traces SET due_ms = 0 WHERE id IN (SELECT id FROM koji_traces"
                f" WHERE id = ? {self._skip_locked}) AND NOT EXISTS (SELECT 1 FROM koji_calls"
                " WHERE trace_ref = ? AND root_id = ? AND duplicate = 0 AND match_key <> 0)",
                *(ref, ref, root_id),
            )


def _sharing_a_key(session: Session, calls: list[CallRow]) -> _Found:
    """Load each chain of overlapping calls with one key that has one of these and two recorders."""
    tenant, recorders = calls[0].tenant, _recorders(session, calls[0].tenant)
    wanted: list[tuple[int, str]] = []
    for near in _by_period(
        c for c in calls if c.match_key and (c.duplicate or recorders != [c.recorder])
    ):
        since, until = near[0].started_ms, max(c.started_ms + c.duration_ms for c in near)
        period = since - _EARLIER_MS, until + _CHAIN_MS, since - _CHAIN_MS
        keys = {call.match_key for call in near if call.duplicate}
        for recorder in recorders:
            if foreign := list({call.match_key for call in near if call.recorder != recorder}):
                sql = f"SELECT DISTINCT match_key {_WITH_KEYS}"
                keys.update(x for (x,) in session.run(sql, tenant, [recorder], *period, foreign))
        if keys:
            sql = f"SELECT {', '.join(_Sighted._fields[:-1])}, 0 {_WITH_KEYS}"
            rows = session.run(sql, tenant, recorders, *period, list(keys))
            sighted = [_Sighted(*row) for row in rows]
            sighted += [
                _Sighted._make((*_sighted(c), 1 + c.duplicate)) for c in near if c.match_key in keys
            ]
            wanted += [(x.trace_ref, x.span_id) for chain in _chains(sighted) for x in chain]
    if not wanted:
        return {}
    sql = f"{_SELECT} WHERE trace_ref IN ? AND trace_ref || ' ' || span_id IN ?"
    rows = session.run(sql, list({ref for ref, _ in wanted}), [f"{r} {s}" for r, s in wanted])
    return {row[:2]: (CallRow(*row[:-1]), row[-1]) for row in rows}


def _by_period(calls: Iterable[CallRow]) -> list[list[CallRow]]:
    """Group calls by their starts, so that an import of many days does not read all between."""
    groups: list[list[CallRow]] = []
    for call in sorted(calls, key=lambda call: call.started_ms):
        if not groups or call.started_ms > groups[-1][-1].started_ms + _EARLIER_MS:
            groups.append([])
        groups[-1].append(call)
    return groups


def _chains(calls: list[_Sighted]) -> Iterator[list[_Sighted]]:
    chains: list[list[_Sighted]] = []
    end = 0
    for call in sorted(calls):
        if not chains or call.match_key != chains[-1][0].match_key or call.started_ms > end:
            chains.append([])
            end = 0
        chains[-1].append(call)
        end = max(end, call.started_ms + call.duration_ms + LOG_SLACK_MS)
    for chain in chains:
        urgency, recorders = max(x.urgency for x in chain), {x.recorder for x in chain}
        if len(chain) <= _MAX_CHAINED and (urgency == 2 or (urgency and len(recorders) > 1)):
            yield chain


def _recorders(session: Session, tenant: str) -> list[int]:
    """List a tenant's recorders. There are few, so hop between them in the index."""
    following = "SELECT min(recorder) FROM koji_calls WHERE tenant = ? AND match_key <> 0 AND"
    hops = session.run(
        f"WITH RECURSIVE hops(found) AS (SELECT ({following} recorder > 0) UNION ALL"
        f" SELECT ({following} recorder > hops.found) FROM hops WHERE found IS NOT NULL)"
        " SELECT found FROM hops WHERE found IS NOT NULL",
        *(tenant, tenant),
    )
    return [recorder for (recorder,) in hops]


def _judge(calls: Iterable[tuple[CallRow, int]]) -> Iterator[tuple[CallRow, CallRow | None]]:
    """Yield each call with the copy that counts in its place, if there is one."""

    def rank(pair: tuple[CallRow, int]) -> tuple[Any, ...]:
        call, run_size = pair
        recorded = call.sighting.recorded
        # A copy with fewer prompt tokens has left out the cached ones.
        return (
            call.failed,
            recorded == IN_A_LOG,
            -(call.prompt_tokens or 0),
            recorded,
            -run_size,
            call.uid,
        )

    counting: dict[str | int, list[CallRow]] = defaultdict(list)  # by response id, and by key
    paired = set()  # a call has at most one copy by key from each recorder
    for call, _ in sorted(calls, key=rank):
        by_key = (
            other
            for other in counting.get(call.match_key, ())
            if other.recorder != call.recorder
            and _are_near(call, other)
            and (other.uid, call.recorder) not in paired
        )
        for other in (*counting.get(call.response_id or "", ()), *by_key):
            # Assembly has already judged the calls of one run.
            is_apart = (call.trace_ref, call.root_id) != (other.trace_ref, other.root_id)
            if is_apart and is_same_call(call.sighting, other.sighting):
                paired.add((other.uid, call.recorder))
                yield call, other
                break
        else:
            if call.response_id:
                counting[call.response_id].append(call)
            if call.match_key:
                counting[call.match_key].append(call)
            yield call, None


def _are_near(call: CallRow, other: CallRow) -> bool:
    longest = max(call.duration_ms, other.duration_ms) + LOG_SLACK_MS
    return abs(call.started_ms - other.started_ms) <= min(longest, _EARLIER_MS)
