"""Sums by user, session, label and group of errors.

There may be about as many of these as runs, so they get narrow rows, no histogram and no minutes.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from operator import add
from typing import Any

import msgspec

from otel_koji.dialects.facts import EMBEDDING
from otel_koji.store.engines.database import Session
from otel_koji.store.records.deltas import MINUTE_MS, SAMPLE_COLUMNS, Delta, RunSample
from otel_koji.store.records.rows import CallRow

LABEL = "label."
# Each sum, and what a row of koji_runs adds to it. `_of_run` says the same in Python.
SUMS = {
    "runs": "1",
    "errors": "CASE WHEN status = 'failed' THEN 1 ELSE 0 END",
    "doubted": "CASE WHEN doubts <> '[]' OR cost_partial = 1 THEN 1 ELSE 0 END",
    "partial": "cost_partial",
    "total_ms": "coalesce(duration_ms, 0)",
    "llm_calls": "llm_calls",
    "prompt_tokens": "coalesce(prompt_tokens, 0)",
    "completion_tokens": "coalesce(completion_tokens, 0)",
    "priced": "CASE WHEN cost_usd IS NULL THEN 0 ELSE 1 END",
    "cost_usd": "coalesce(cost_usd, 0)",
}
_CHAT = f"CASE WHEN c.kind = '{EMBEDDING}' THEN 0 ELSE -coalesce({{}}, 0) END"
# What the spare copy of a call, `c`, takes away again; as `_of_call`.
LESS_A_COPY = dict.fromkeys(SUMS, "0") | {
    "llm_calls": _CHAT.format("1 - c.failed"),
    "prompt_tokens": _CHAT.format("c.prompt_tokens"),
    "completion_tokens": _CHAT.format("c.completion_tokens"),
    "cost_usd": "-coalesce(c.cost_usd, 0)",
}

_SPENDER = ("tenant", "dimension", "name")
_PERIOD = ("tenant", "dimension", "width", "start", "name", "app", "agent_id")
_ADD = ", ".join(f"{name} = s.{name} + excluded.{name}" for name in SUMS)
_WIDEN = ", ".join(
    f"{end} = CASE WHEN excluded.{end} {beyond} s.{end} THEN excluded.{end} ELSE s.{end} END"
    for end, beyond in (("first_ms", "<"), ("last_ms", ">"))
)
_NOTHING = (0,) * len(SUMS)

Sums = tuple[float, ...]


def widths_of(dimension: str) -> tuple[int, ...]:
    """In minutes. One session's runs, or one user's in part of a day, are few enough to read."""
    return {"session": (), "user": (1440,)}.get(dimension, (1440, 60))


def fold(session: Session, deltas: Sequence[Delta], elected: list[tuple[int, CallRow]]) -> None:
    """`elected` are calls that began or ceased to count, because another run has a copy."""
    spenders: dict[tuple[str, str, str], Sums] = defaultdict(lambda: _NOTHING)
    periods: dict[tuple[Any, ...], Sums] = defaultdict(lambda: _NOTHING)
    starts: dict[tuple[str, str, str], list[int]] = defaultdict(list)
    for sign, run, amounts in _changes(session, deltas, elected):
        signed = amounts if sign > 0 else tuple(-amount for amount in amounts)
        minute = run.started_ms // MINUTE_MS
        for dimension, name in _names(run):
            key = run.tenant, dimension, name
            spenders[key] = tuple(map(add, spenders[key], signed))
            starts[key].append(run.started_ms)
            for width in widths_of(dimension):
                when = width, minute - minute % width
                period = run.tenant, dimension, *when, name, run.app, run.agent_id or ""
                periods[period] = tuple(map(add, periods[period], signed))
    session.insert(
        "koji_spenders AS s",
        (*_SPENDER, "first_ms", "last_ms", *SUMS),
        [(*key, min(starts[key]), max(starts[key]), *spenders[key]) for key in sorted(spenders)],
        f"ON CONFLICT ({', '.join(_SPENDER)}) DO UPDATE SET {_ADD}, {_WIDEN}",
    )
    session.insert(
        "koji_spending AS s",
        (*_PERIOD, *SUMS),
        [(*key, *periods[key]) for key in sorted(periods)],
        f"ON CONFLICT ({', '.join(_PERIOD)}) DO UPDATE SET {_ADD}",
    )
    _delete_emptied(session, "koji_spenders", _SPENDER, spenders)
    _delete_emptied(session, "koji_spending", _PERIOD, periods)


def _delete_emptied(
    session: Session, table: str, columns: tuple[str, ...], changes: dict[Any, Sums]
) -> None:
    """So that no name outlives its runs."""
    at = columns.index("name")
    names: dict[tuple[Any, ...], list[str]] = defaultdict(list)
    for key, sums in changes.items():
        if sums[0] <= 0:
            names[key[:at]].append(key[at])
    where = " AND ".join(f"{column} = ?" for column in columns[:at])
    for key, listed in names.items():
        session.run(f"DELETE FROM {table} WHERE {where} AND name IN ? AND runs = 0", *key, listed)


def _changes(
    session: Session, deltas: Sequence[Delta], elected: list[tuple[int, CallRow]]
) -> Iterator[tuple[int, RunSample, Sums]]:
    for delta in deltas:
        removed = {}
        for sign, run in delta.runs:
            if run.places is not None:  # version 1 added nothing here
                yield sign, run, _of_run(run)
                if sign < 0:
                    removed[run.trace_ref, run.root_id] = run
        for _, call in delta.calls:
            # A run's row includes its spare copies, which had been taken away already.
            if call.duplicate and (owner := removed.get((call.trace_ref, call.root_id))):
                yield 1, owner, _of_call(call)
    if elected:
        sql = f"SELECT {SAMPLE_COLUMNS} FROM koji_runs WHERE trace_ref IN ? AND places IS NOT NULL"
        runs = (RunSample(*row) for row in session.run(sql, [c.trace_ref for _, c in elected]))
        owners = {(run.trace_ref, run.root_id): run for run in runs}
        for sign, call in elected:
            if owner := owners.get((call.trace_ref, call.root_id)):
                yield sign, owner, _of_call(call)


def _names(run: RunSample) -> list[tuple[str, str]]:
    named = ("user", run.user_id), ("session", run.session_id), ("error", run.error_key)
    names = [(dimension, name) for dimension, name in named if name is not None]
    if run.labels != "{}":
        names += [(LABEL + key, value) for key, value in msgspec.json.decode(run.labels).items()]
    return names


def _of_run(run: RunSample) -> Sums:
    return (
        1,
        int(run.status == "failed"),
        int(run.doubts != "[]" or run.cost_partial),
        run.cost_partial,
        run.duration_ms or 0,
        run.llm_calls,
        run.prompt_tokens or 0,
        run.completion_tokens or 0,
        int(run.cost_usd is not None),
        run.cost_usd or 0,
    )


def _of_call(call: CallRow) -> Sums:
    chat = call.kind != EMBEDDING
    tokens = (chat and call.prompt_tokens) or 0, (chat and call.completion_tokens) or 0
    return 0, 0, 0, 0, 0, int(chat and not call.failed), *tokens, 0, call.cost_usd or 0
