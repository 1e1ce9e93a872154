"""The runs that a run links to, that link to it, or that share its trace, as `show` lists them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from otel_koji.runs.model import Run
from otel_koji_collector.terminal.text import printable

_WORDS = {"links_to": "links to", "linked_from": "linked from", "same_trace": "same trace as"}
_MOST_LISTED, _LONGEST_NAME = 8, 60

Related = tuple[str, str, str]  # the relation, and the other run's trc_ id and name


class Ties(NamedTuple):
    """What relates a run to others, without its spans."""

    trace_id: str
    name: str
    otel_trace_id: str
    span_ids: tuple[str, ...]
    links: list[tuple[str, str]]


def ties_of(run: Run) -> Ties:
    span_ids = tuple(node.span.span_id for node in run.nodes)
    return Ties(run.trace_id, run.name, run.otel_trace_id, span_ids, run.links)


def among(runs: Sequence[Ties]) -> Iterator[list[Related]]:
    """Yield, for each run, its related runs among these."""
    holder = {(run.otel_trace_id, id): n for n, run in enumerate(runs) for id in run.span_ids}
    targets = [[holder[link] for link in run.links if link in holder] for run in runs]
    sources, by_trace = defaultdict(list), defaultdict(list)
    for number, run in enumerate(runs):
        by_trace[run.otel_trace_id].append(number)
        for target in targets[number]:
            sources[target].append(number)
    for number, run in enumerate(runs):
        relations: dict[int, str] = {}
        groups = targets[number], sources[number], by_trace[run.otel_trace_id]
        for relation, others in zip(_WORDS, groups, strict=True):
            for other in islice(others, _MOST_LISTED + 2):
                relations.setdefault(other, relation)
        relations.pop(number, None)
        yield [(relation, runs[n].trace_id, runs[n].name) for n, relation in relations.items()]


def as_text(related: Sequence[Related]) -> str:
    """Return lines to append to a waterfall, or nothing."""
    lines = [
        f"  - {_WORDS[relation]} {trace_id} {printable(name[:_LONGEST_NAME])}"
        for relation, trace_id, name in related[:_MOST_LISTED]
    ]
    lines += ["  - and more"] * (len(related) > _MOST_LISTED)
    return "\n".join(["", "", "Related runs", *lines]) if lines else ""
