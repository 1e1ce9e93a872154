"""Quality scores. They are keyed by what they name, so one may arrive before its run."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from otel_koji import attributes as koji
from otel_koji.dialects.facts import amount, text
from otel_koji.runs.model import Caller
from otel_koji.spans.record import Span
from otel_koji.store.engines.database import Session
from otel_koji.store.records.rows import CallRow, RunRow

_MAX_TEXT = 255
_UPSERT = """
    ON CONFLICT (tenant, target, app) DO UPDATE
    SET score = excluded.score, scored_by = excluded.scored_by, scored_ms = excluded.scored_ms
    WHERE excluded.scored_ms >= koji_scores.scored_ms
"""


class Score(NamedTuple):
    target: str
    app: str  # of whoever scored; an app's key can score only that app's runs
    score: float
    scored_by: str
    scored_ms: int


_COLUMNS = ", ".join(Score._fields)


def put(session: Session, tenant: str, score: Score) -> None:
    """Store a score. Of two for one target the later wins, whichever arrives first."""
    session.insert("koji_scores", ("tenant", *Score._fields), [(tenant, *score)], _UPSERT)


def take_from_spans(session: Session, caller: Caller, spans: Iterable[Span]) -> None:
    for span in spans:
        if koji.SCORE_TARGET not in span.attributes:
            continue
        target = text(span.attributes, koji.SCORE_TARGET)
        value = amount(span.attributes, koji.SCORE_VALUE)
        if target and value is not None and value <= 1:
            by = (text(span.attributes, koji.SCORE_BY) or "sdk")[:_MAX_TEXT]
            name, at_ms = target[:_MAX_TEXT].lower(), span.interval_ns[0] // 1_000_000
            sql = "SELECT target FROM koji_aliases WHERE alias = ? AND tenant = ?"
            if now := session.value(sql, name.removeprefix("call:"), caller.tenant):
                name = call_target(now) if name.startswith("call:") else now
            put(session, caller.tenant, Score(name, caller.app, value, by, at_ms))


def run_targets(run: RunRow) -> list[str]:
    """Return every name under which a run can be scored. The first names it alone."""
    return [run.run_id, run.otel_trace_id, run.koji_trace_id]


def call_target(uid: str) -> str:
    return f"call:{uid}"


def overwrite(session: Session, tenant: str, app: str, names: Sequence[str], score: Score) -> None:
    """Store a score that is given now. It wins even over one from a clock that runs ahead."""
    session.exclude_others(f"score {score.target}")
    before = latest(session, tenant, app, names)
    at_ms = max(score.scored_ms, before.scored_ms + 1) if before else score.scored_ms
    put(session, tenant, score._replace(scored_ms=at_ms))


def rename(session: Session, tenant: str, new_names: dict[str, str]) -> None:
    """Move scores to other targets, all at once, since two runs can swap their ids."""
    sql = f"DELETE FROM koji_scores WHERE tenant = ? AND target IN ? RETURNING {_COLUMNS}"
    for score in map(Score._make, session.run(sql, tenant, list(new_names))):
        put(session, tenant, score._replace(target=new_names[score.target]))


class ScoreTable:
    """The scores under many names, read at once."""

    def __init__(self, session: Session, tenant: str, targets: Iterable[str]) -> None:
        self._by_target: dict[str, list[Score]] = {}
        sql = f"SELECT {_COLUMNS} FROM koji_scores WHERE tenant = ? AND target IN ?"
        for score in map(Score._make, session.run(sql, tenant, list(targets))):
            self._by_target.setdefault(score.target, []).append(score)

    def latest(self, app: str, targets: Iterable[str]) -> Score | None:
        found = (s for name in targets for s in self._by_target.get(name, ()) if s.app in ("", app))
        return max(found, key=lambda score: (score.scored_ms, score), default=None)


def latest(session: Session, tenant: str, app: str, targets: Sequence[str]) -> Score | None:
    """Return the newest score under any of `targets`, for something that belongs to `app`."""
    return ScoreTable(session, tenant, targets).latest(app, targets)


def remove(session: Session, runs: Sequence[RunRow], calls: Sequence[CallRow]) -> None:
    """Delete the scores of runs and calls that are gone."""
    targets: dict[str, list[str]] = {}
    for run in runs:
        targets.setdefault(run.tenant, []).extend(run_targets(run))
    for call in calls:
        targets.setdefault(call.tenant, []).append(call_target(call.uid))
    for tenant, names in targets.items():
        # A trc_ id may also name a run that stays.
        session.run(
            "DELETE FROM koji_scores WHERE tenant = ? AND target IN ? AND NOT EXISTS"
            " (SELECT 1 FROM koji_runs r WHERE r.koji_trace_id = target AND r.tenant = ?)",
            *(tenant, names, tenant),
        )


def remove_unclaimed(session: Session, before_ms: int) -> None:
    """Delete old scores whose run never came."""
    session.run(
        "DELETE FROM koji_scores AS s WHERE scored_ms < ?"
        " AND NOT EXISTS (SELECT 1 FROM koji_runs r INDEXED BY koji_runs_short_id"
        "  WHERE r.koji_trace_id = s.target AND r.tenant = s.tenant)"
        " AND NOT EXISTS (SELECT 1 FROM koji_traces t"
        "  WHERE t.otel_trace_id = substr(s.target, 1, 32) AND t.tenant = s.tenant)"
        " AND NOT EXISTS (SELECT 1 FROM koji_calls c"
        "  WHERE c.uid = substr(s.target, 6) AND c.tenant = s.tenant)",
        before_ms,
    )
