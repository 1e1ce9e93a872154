"""How often the search for changes is right, on simulated weeks.

The search and `compare` read each week's figures directly, with no spans and no store.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from random import Random

from benchmarks.report import at_least, at_most, progress, table
from benchmarks.simulated_weeks import PLANTS, Event, Shape, Week
from otel_koji.times import parse_timestamp
from otel_koji_collector.changes.history import DAY_MS, HOUR_MS, WEEK_MS
from otel_koji_collector.changes.results import Change
from otel_koji_collector.changes.search import search

# No week with these seeds was looked at while the search was written.
FIRST_SEED, FIRST_STEP_SEED = 10_000, 20_000
STEPS, QUIET_WEEKS, HARD_WEEKS = 120, 100, 12
# Each is the smallest that counts: the stage's figure grows by 30%, or its failures by 30 points.
# Another model costs 17 times as much.
SIZES = dict.fromkeys(PLANTS, 1.3) | {"one slow region": 6}
_COLUMNS = ("found", "with its cause", "and within an hour", "anything false")


def stepped(seed: int, plant: str, size: float | None = None, **shaped: float) -> Week:
    """A week with one step, from 12 hours to 6 days before its end."""
    shape = replace(Shape.drawn(seed), **shaped)
    start_ms = shape.end_ms - Random(f"start {seed}").randrange(12 * HOUR_MS, 6 * DAY_MS)
    return Week(seed, shape, [Event(plant, size or SIZES[plant], start_ms)])


def quiet(seed: int, **shaped: float) -> Week:
    return Week(seed, replace(Shape.drawn(seed), **shaped))


def lasting(seed: int, size: float, hours: float, ramp_ms: int = 0) -> Week:
    """A slower query from three days before the end, or from the start of a ramp to the end."""
    shape = Shape.drawn(seed)
    start_ms = shape.end_ms - (ramp_ms or 3 * DAY_MS)
    event = Event("slower query", size, start_ms, start_ms + hours * HOUR_MS, ramp_ms)
    return Week(seed, shape, [event])


def _any_plant(seed: int) -> str:
    return ("slower query", "slower model", "longer prompts", "more calls")[seed % 4]


HARD: dict[str, Callable[[int], Week]] = {
    "30% step, 10 runs an hour": lambda seed: stepped(seed, _any_plant(seed), runs_an_hour=10),
    "30% step, 3 runs an hour": lambda seed: stepped(seed, _any_plant(seed), runs_an_hour=3),
    "30% step, runs vary twofold": lambda seed: stepped(seed, _any_plant(seed), noise=0.8),
    "Failures up by 4 points": lambda seed: stepped(seed, "more errors", 1.04),
    "30% drift over the week": lambda seed: lasting(seed, 1.3, math.inf, WEEK_MS),
    "Three times slower for 2 hours": lambda seed: lasting(seed, 3, 2),
    "Three times slower for 8 hours": lambda seed: lasting(seed, 3, 8),
    "Quiet, 3 runs an hour": lambda seed: quiet(seed, runs_an_hour=3),
    "Quiet, speed wanders by 8% a day": lambda seed: quiet(seed, daily_noise=0.08),
}


def changes_in(week: Week) -> list[Change]:
    found = search(week, week.shape.end_ms - WEEK_MS, week.shape.end_ms)
    return found.changes if found else []


def judge(week: Week) -> Counter[str]:
    """A change is false if it is in another stage, or half a day from the planted one."""
    changes = changes_in(week)
    if not week.events:
        return Counter({"weeks": 1, "anything false": bool(changes)})
    (event,) = week.events
    stage, metric, cause = PLANTS[event.plant]

    def off_ms(change: Change) -> float:
        moment = event.start_ms if change.verdict == "worse" else event.end_ms
        return abs(parse_timestamp(change.at) - moment)

    found = [c for c in changes if (c.stage, c.metric, c.verdict) == (stage, metric, "worse")]
    region = "eu-west-1" if event.plant == "one slow region" else None
    explained = [
        c for c in found if c.causes[0].kind == cause and (c.within and c.within.value) == region
    ]
    timed = any(off_ms(change) <= HOUR_MS for change in explained)
    false = any(change.stage != stage or off_ms(change) > 12 * HOUR_MS for change in changes)
    flags = bool(found), bool(explained), timed, false
    return Counter(dict(zip(_COLUMNS, flags, strict=True)), weeks=1)


def _row(name: str, weeks: Iterable[Week], total: Counter[str]) -> list[str | int]:
    counts = sum(map(judge, weeks), Counter())
    progress(f"{name}: {dict(counts)}")
    total.update(counts)
    shown = ["-" if name.startswith("Quiet") else counts[column] for column in _COLUMNS[:-1]]
    return [name, counts["weeks"], *shown, counts[_COLUMNS[-1]]]


def run(quick: bool) -> Iterator[str]:
    steps, quiet_weeks, hard_weeks = (2, 2, 0) if quick else (STEPS, QUIET_WEEKS, HARD_WEEKS)
    planted, calm = Counter[str](), Counter[str]()
    rows = []
    for number, plant in enumerate(list(PLANTS)[:steps]):
        seeds = range(FIRST_STEP_SEED + number, FIRST_STEP_SEED + steps, len(PLANTS))
        rows.append(_row(plant.capitalize(), (stepped(seed, plant) for seed in seeds), planted))
    rows.append(_row("Quiet", map(quiet, range(FIRST_SEED, FIRST_SEED + quiet_weeks)), calm))
    for name, make in HARD.items() if hard_weeks else ():
        rows.append(_row(name, map(make, range(FIRST_SEED, FIRST_SEED + hard_weeks)), Counter()))
    yield table(["Week", "Weeks", *map(str.capitalize, _COLUMNS)], rows)
    right = 100 * planted["and within an hour"] / planted["weeks"]
    yield f"Steps with their stage, cause and hour: {at_least(right, 95, '%')}."
    wrong = 100 * calm["anything false"] / calm["weeks"]
    yield f"Quiet weeks with a change: {at_most(wrong, 5, '%')}."
