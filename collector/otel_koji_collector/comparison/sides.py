"""The runs on each side of a comparison, and the places that they are compared in."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from msgspec.structs import replace

from otel_koji.runs.places import UNTRACED
from otel_koji_collector.comparison.observations import Observation, Sample, source_of
from otel_koji_collector.comparison.work import Work


class Runs:
    """One side of a comparison. `drawn_from` is the real side, if this one repeats its runs."""

    def __init__(self, runs: Iterable[Observation], drawn_from: "Runs | None" = None) -> None:
        self.all = list(runs)
        self.drawn_from = drawn_from
        self._values: dict[tuple[str | None, str], list[float]] = {}
        self.samples = _by_place(self.all)
        # A run that failed says nothing of how often a later stage is reached.
        completed = [run for run in self.all if None not in run or not run[None].failures]
        self.completed, self.in_completed = len(completed), _by_place(completed)

    def works(self, place: str | None) -> list[Work]:
        return [sample.work for sample in self.samples[place] if sample.work]

    def values(self, place: str | None, metric: str) -> list[float]:
        """The known values of one metric in one place, sorted."""
        if (place, metric) not in self._values:
            known = (x for s in self.samples[place] if (x := getattr(s, metric)) is not None)
            self._values[place, metric] = sorted(known)
        return self._values[place, metric]

    def partial(self, place: str | None, metric: str) -> int:
        """The number of runs in which this figure is incomplete or in doubt."""
        return sum(metric in work.partial for work in self.works(place))

    def reach(self, place: str | None) -> float:
        """The share of completed runs that went through the place."""
        return len(self.in_completed[place]) / self.completed if self.completed else 1.0


def on_equal_terms(
    before: list[Observation], after: list[Observation]
) -> tuple[list[Observation], list[Observation]]:
    """Reduce both sides to envelopes if only one has spans.

    Otherwise the detail that envelopes lack would look like a change.
    """
    sources = [list(filter(None, map(source_of, side))) for side in (before, after)]
    envelopes = {2 * sum(s.is_envelope for s in side) > len(side) for side in sources if side}
    timed = {2 * sum(s.has_latency for s in side) > len(side) for side in sources if side}
    if len(envelopes) < 2 and len(timed) < 2:
        return before, after
    old, new = ([_as_envelope(run, all(timed)) for run in side] for side in (before, after))
    return old, new


def _as_envelope(run: Observation, with_latency: bool) -> Observation:
    """Keep what the run's envelope would hold.

    Unless `with_latency`, the run's time goes from its first stage to its last.
    """
    reduced: Observation = {}
    outside_ms = sum(s.work.critical_ms for s in run.values() if s.work and not s.work.is_stage)
    for place, sample in run.items():
        work = sample.work
        if work is None or not (work.is_stage or place == UNTRACED):
            continue
        ms = outside_ms if place == UNTRACED else work.latency
        if place in (None, UNTRACED) and not with_latency:
            ms = max(ms - work.source.beyond_stages_ms, 0)
        work = replace(work, latency=ms, spans_ms={}, uses=work.stated_uses)
        work.critical_ms = round(ms) if place == UNTRACED else work.critical_ms
        latency = None if sample.latency is None else ms
        reduced[place] = Sample(latency, sample.tokens, sample.cost, sample.failures, None, work)
    return reduced


def renamed_by_model(before: list[Observation], after: list[Observation]) -> list[Observation]:
    """Rename the places of `before` that are named for a replaced model, as `chat gpt-4o` is."""
    sides = []
    for runs, others in ((before, after), (after, before)):
        elsewhere = {place for run in others for place in run}
        stems = defaultdict(set)
        for place, sample in (pair for run in runs for pair in run.items()):
            if place and place not in elsewhere and sample.work and sample.work.uses:
                stem, _, last = place.rpartition(" ")
                if last.rpartition("/")[2] in sample.work.uses[0].model:
                    stems[stem].add(place)
        sides.append({stem: places.pop() for stem, places in stems.items() if len(places) == 1})
    names: dict[str | None, str] = {
        place: sides[1][stem] for stem, place in sides[0].items() if stem in sides[1]
    }
    return (
        [{names.get(p, p): sample for p, sample in run.items()} for run in before]
        if names
        else before
    )


def places_of(old: Runs, new: Runs) -> dict[str | None, bool]:
    """Return the places to compare, and whether each is a stage.

    A place outside the stages needs a model call or 0.5% of the time, because each further test
    makes all the others less sensitive.
    """
    found: dict[str | None, bool] = {None: True}
    totals = [sum(work.latency for work in side.works(None)) for side in (old, new)]
    for place in dict.fromkeys([*old.samples, *new.samples]):
        works = old.works(place), new.works(place)
        both = [*works[0], *works[1]]
        if not both or any(work.is_stage for work in both):
            found[place] = True
        elif any(work.uses for work in both) or any(
            sum(work.latency for work in side) > 0.005 * total
            for side, total in zip(works, totals, strict=True)
        ):
            found[place] = False
    return found


def _by_place(runs: Sequence[Observation]) -> dict[str | None, list[Sample]]:
    samples = defaultdict(list)
    for run in runs:
        for place, sample in run.items():
            samples[place].append(sample)
    return samples
