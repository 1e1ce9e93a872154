"""What `compare` asks: which source made prompts longer, and where their prefix now changes."""

from collections import Counter
from collections.abc import Sequence
from typing import get_args

from msgspec.structs import replace

from otel_koji.enrich.pii.detector import Detector
from otel_koji.enrich.pii.rules import RULES
from otel_koji.runs.model import Call, Run
from otel_koji_collector.savings.fixes import stage_caches
from otel_koji_collector.savings.model import UNKNOWN, SourceKey, SourceKind, Turn
from otel_koji_collector.savings.report import label_of
from otel_koji_collector.savings.turns import TurnReader
from otel_koji_collector.savings.wording import usual_spot

_KEPT_A_RUN = 16_000  # characters; a comparison holds thousands of runs
_LEAST_SHARE = 0.4  # of the change in a prompt's size, for one source to be named for it
_BUILT_IN = frozenset(rule.category for rule in RULES)
_MOST_TURNS = 300  # enough to find the usual spot


def turns_of(run: Run) -> dict[Call, Turn]:
    # A comparison masks by the built-in patterns alone, so it quotes no run that the user's match.
    keep = _KEPT_A_RUN if _BUILT_IN.issuperset(run.pii) else 0
    return TurnReader().read(run, keep).turns if run.calls else {}


def changed_source(before: Sequence[Turn], after: Sequence[Turn]) -> str | None:
    """Return the tool, retrieval stage or kind of source that most changed the mean prompt."""
    if not before or not after:
        return None
    moved: Counter[SourceKey] = Counter()
    for turns, sign in ((before, -1), (after, 1)):
        for turn in turns:
            for source, tokens in turn.tokens_by_source().items():
                moved[source] += round(sign * tokens * len(before) * len(after) / len(turns))
    change = moved.total()
    source = max(moved, key=lambda source: moved[source] * change)
    if not change or source == UNKNOWN or moved[source] / change < _LEAST_SHARE:
        return None
    return source[1] or source[0]


def source_in_words(name: str) -> str:
    """Name a prompt's source, as "the user messages" or "what read_file returns"."""
    labels: dict[str, str] = {kind: label_of((kind, None)) for kind in get_args(SourceKind)}
    return f"the {labels[name]}" if name in labels else f"what {name} returns"


def changed_spot(turns: Sequence[Turn]) -> str | None:
    """Return where the prefix of these prompts usually changes, with a quote if there is one."""
    # Matching writes on the turns, and other threads may hold the same ones.
    copies: dict[Turn | None, Turn] = {}
    for turn in sorted(turns, key=lambda turn: turn.start)[-_MOST_TURNS:]:
        copies[turn] = replace(turn, previous=copies.get(turn.previous))
    stage_caches(list(copies.values()))
    spot = usual_spot(list(copies.values()), Detector())
    if spot is None:
        return None
    return f"{spot.phrase}: {spot.quoted}" if spot.quoted else spot.phrase
