"""Write stored scores as spans, so that they move with an export of their runs.

The spans are those that `otel_koji.score()` sends, so any store that imports them takes the scores.
"""

import hashlib
from collections.abc import Iterator

from otel_koji import attributes as koji
from otel_koji.runs.model import Run
from otel_koji.spans.record import Span
from otel_koji.store.engines.database import Session
from otel_koji.store.state import marks, scores


def score_spans(session: Session, run: Run) -> Iterator[Span]:
    """Yield a span for the run's latest score, and one for that of each of its calls."""
    # The run id comes first and becomes the target: a trc_ id depends on the store's settings.
    subjects = [marks.run_names(run), *([scores.call_target(call.uid)] for call in run.calls)]
    scores_by_name = scores.ScoreTable(
        session, run.caller.tenant, (n for names in subjects for n in names)
    )
    for names in subjects:
        if score := scores_by_name.latest(run.caller.app, names):
            yield _span_of(score._replace(target=names[0], app=""))


def _span_of(score: scores.Score) -> Span:
    """Return the span in a trace of its own, since a score may come days after its run.

    Its ids are a hash of the score, so importing the same export again adds nothing.
    """
    digest = hashlib.sha256(repr(tuple(score)).encode()).hexdigest()
    at_ns = score.scored_ms * 1_000_000
    attributes = {
        koji.SCORE_TARGET: score.target,
        koji.SCORE_VALUE: score.score,
        koji.SCORE_BY: score.scored_by,
    }
    return Span(digest[:32], digest[32:48], "", "score", at_ns, at_ns, attributes)
