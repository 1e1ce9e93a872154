"""Quality scores. They are keyed by what they name, so one may arrive before its run."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from otel_koji import attributes as koji
from otel_koji.dialects.facts import amount, text
from otel_koji.runs.model import Caller
from otel_koji.spans.record import Span
from otel_koji.store.database import Session
from otel_koji.store.rows import CallRow, RunRow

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


def put(session: Session, tenant: str, score: Score) -> None:
    """The later score wins, whichever arrives first."""
    session.insert("koji_scores", ("tenant", *Score._fields), [(tenant, *score)], _UPSERT)


def take_from_spans(session: Session, caller: Caller, spans: Iterable[Span]) -> None:
    for span in spans:
        if koji.SCORE_TARGET not in span.attributes:
            continue
        target = text(span.attributes, koji.SCORE_TARGET)
        value = amount(span.attributes, koji.SCORE_VALUE)
        if target and value is not None and value <= 1:
            by = (text(span.attributes, koji.SCORE_BY) or "sdk")[:_MAX_TEXT]
            at_ms = span.interval_ns[0] // 1_000_000
            put(session, caller.tenant, Score(target[:_MAX_TEXT], caller.app, value, by, at_ms))


def run_targets(run: RunRow) -> list[str]:
    """Every name under which a run can be scored; the first names it alone."""
    return [run.run_id, run.otel_trace_id, run.koji_trace_id]


def latest(session: Session, tenant: str, app: str, targets: Sequence[str]) -> Score | None:
    """The newest score under any of `targets`, for something that belongs to `app`."""
    rows = session.run(
        f"SELECT {', '.join(Score._fields)} FROM koji_scores"
        " WHERE tenant = ? AND app IN ('', ?) AND target IN ? ORDER BY scored_ms DESC LIMIT 1",
        tenant,
        app,
        list(targets),
    )
    return Score(*rows[0]) if rows else None


def remove(session: Session, runs: Sequence[RunRow], calls: Sequence[CallRow]) -> None:
    """Delete the scores of runs and calls that are gone."""
    targets: dict[str, list[str]] = {}
    for run in runs:
        targets.setdefault(run.tenant, []).extend(run_targets(run))
    for call in calls:
        targets.setdefault(call.tenant, []).append(f"call:{call.uid}")
    for tenant, names in targets.items():
        # A trc_ id may also name a run that stays.
        session.run(
            "DELETE FROM koji_scores WHERE tenant = ? AND target IN ? AND NOT EXISTS"
            " (SELECT 1 FROM koji_runs r WHERE r.koji_trace_id = target AND r.tenant = ?)",
            *(tenant, names, tenant),
        )
