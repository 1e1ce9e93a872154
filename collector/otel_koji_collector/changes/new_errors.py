"""Find groups of errors that an agent did not have before.

These come from the store's exact counts, so an error that is too rare for a sample is still found.
"""

from collections.abc import Iterator, Mapping

from otel_koji.formats import Row
from otel_koji.runs.model import Caller
from otel_koji.store import RunFilter, Store
from otel_koji.times import parse_timestamp, timestamp
from otel_koji_collector.changes.history import DAY_MS, HOUR_MS, WEEK_MS
from otel_koji_collector.changes.results import Change
from otel_koji_collector.changes.search import LOOK_BACK_MS
from otel_koji_collector.comparison import wording
from otel_koji_collector.comparison.measures import FALSE_ALARM_RATE
from otel_koji_collector.comparison.results import Cause, Example, Examples

_MAX_GROUPS = 100  # the most common ones are looked at
_MIN_ERRORS = 5
# An old error must not look new because its first run fell just inside the store's history.
_MIN_RUNS_BEFORE = 100
_OVER_MS = DAY_MS  # an error that has not been seen for this long may have ended


def new_errors(
    store: Store,
    caller: Caller,
    agent_id: str,
    since_ms: int,
    until_ms: int,
    hourly: Mapping[int, int],
) -> Iterator[Change]:
    """`hourly` has the agent's runs by hour, from `LOOK_BACK_MS` before `since_ms`."""
    scope = min(hourly), until_ms - until_ms % -HOUR_MS, agent_id
    groups, _ = store.errors(caller, *scope, _MAX_GROUPS)
    for group in groups:
        first_ms, last_ms = (parse_timestamp(group[end]) for end in ("first_seen", "last_seen"))
        if group["count"] < _MIN_ERRORS or not since_ms <= first_ms < until_ms:
            continue
        before, after = _runs(hourly, 0, first_ms), _runs(hourly, first_ms, until_ms)
        # The chance that all later errors of a steady, rare kind come after this first one.
        p_value = (after / (before + after)) ** (group["count"] - 1) * len(groups)
        if before < _MIN_RUNS_BEFORE or p_value > FALSE_ALARM_RATE / 10:
            continue
        older = RunFilter(agent_id, until_ms=since_ms - LOOK_BACK_MS, error=group["id"])
        if store.page(caller, older, 1)[0]:
            continue
        # An error is over if, at its own rate, it would have come ten times since it was last seen.
        during = max(_runs(hourly, first_ms, last_ms), group["count"])
        is_over = until_ms - last_ms > _OVER_MS and (after - during) * group["count"] > 10 * during
        change = _change(group, before, during if is_over else max(after, during), p_value)
        change.ended_at = group["last_seen"] if is_over else None
        change.before_range = f"{timestamp(first_ms - WEEK_MS)}..{change.at}"
        change.after_range = f"{change.at}..{timestamp(last_ms + 1) * is_over}"
        yield change


def _runs(hourly: Mapping[int, int], since_ms: int, until_ms: int) -> int:
    """The runs in a period, taking those of each hour to be spread evenly over it."""
    overlaps = ((min(h + HOUR_MS, until_ms) - max(h, since_ms), n) for h, n in hourly.items())
    return round(sum(ms * runs / HOUR_MS for ms, runs in overlaps if ms > 0))


def _change(group: Row, before: int, after: int, p_value: float) -> Change:
    rate = group["count"] / after
    examples = [Example(run["koji_trace_id"], run["run_id"], 1) for run in group["examples"]]
    change = Change(group["stage"], "failures", "rate", 0.0, rate, before, after)
    change.p_value, change.verdict, change.effect = p_value, "worse", group["failed_runs"] / after
    change.causes = [Cause("error", group["message"], 1.0, 0.0, rate)]
    change.examples, change.at, change.is_new_error = (
        Examples([], examples),
        group["first_seen"],
        True,
    )
    change.sentence = wording.new_error(change, group["count"])
    return change
