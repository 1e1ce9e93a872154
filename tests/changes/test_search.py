"""The search on simulated weeks. `python -m benchmarks changes` measures it over many more."""

import math
from dataclasses import replace
from random import Random

import pytest

from benchmarks.simulated_weeks import PLANTS, Event, Shape, Week
from otel_koji.times import parse_timestamp
from otel_koji_collector.changes.history import DAY_MS, HOUR_MS, MINUTE_MS, WEEK_MS
from otel_koji_collector.changes.regression import Fit
from otel_koji_collector.changes.rhythm import HOUR_OF_DAY
from otel_koji_collector.changes.rhythm import Shape as Curve
from otel_koji_collector.changes.search import search
from otel_koji_collector.comparison import observations
from tests.changes.shop import CALM
from tests.support.span_trees import run_of

END_MS = parse_timestamp("2026-04-23T15:00:00Z")  # a Thursday
USUAL = replace(CALM, days=7, runs_an_hour=15, load=0.5, utc_offset=0, end_ms=END_MS)
START_MS = END_MS - 52 * HOUR_MS + 20 * MINUTE_MS


def found(*events, seed=1, shape=USUAL, **shaped):
    week = Week(seed, replace(shape, **shaped), events)
    return search(week, week.shape.end_ms - WEEK_MS, week.shape.end_ms).changes


def hours_off(change, start_ms=START_MS):
    return abs(parse_timestamp(change.at) - start_ms) / HOUR_MS


@pytest.mark.parametrize(
    ("plant", "size"),
    [
        ("slower query", 1.3),
        *(
            pytest.param(*each, marks=pytest.mark.long)
            for each in (("longer answers", 1.4), ("more errors", 1.3))
        ),
    ],
)
def test_a_step_is_found_with_its_stage_cause_and_hour(plant, size):
    stage, metric, cause = PLANTS[plant]
    changes = found(Event(plant, size, START_MS))
    (change,) = [change for change in changes if change.metric == metric]
    assert (change.verdict, change.causes[0].kind, change.within) == ("worse", cause, None)
    assert hours_off(change) < 1
    assert {change.stage for change in changes} == {stage}


@pytest.mark.long
def test_a_change_in_one_region_says_for_whom():
    (change,) = found(Event("one slow region", 6, START_MS))
    assert (change.stage, change.within.value) == ("answer", "eu-west-1")
    assert hours_off(change) < 2


@pytest.mark.long
def test_a_regression_and_its_fix_are_two_changes_and_name_their_version():
    fixed_ms = START_MS + 26 * HOUR_MS
    changes = found(Event("slower query", 2, START_MS, fixed_ms, version="2.0"))
    worse, better = sorted(changes, key=lambda change: change.at)
    assert (worse.verdict, worse.version, better.verdict) == ("worse", "2.0", "better")
    assert hours_off(worse) < 0.2 and hours_off(better, fixed_ms) < 1
    assert abs(parse_timestamp(worse.ended_at) - fixed_ms) <= HOUR_MS


@pytest.mark.long
def test_two_stages_that_change_at_different_times_each_get_their_own():
    earlier_ms = START_MS - 3 * DAY_MS
    changes = found(Event("slower query", 1.6, earlier_ms), Event("slower model", 1.6, START_MS))
    query, model = sorted(changes, key=lambda change: change.at)
    assert (query.stage, model.stage) == ("retrieve", "answer")
    assert max(hours_off(query, earlier_ms), hours_off(model)) < 1


def test_a_store_of_a_few_hours_is_timed_to_minutes():
    start_ms = END_MS - 50 * MINUTE_MS
    (change,) = found(Event("slower query", 2, start_ms), days=0.12, runs_an_hour=80)
    assert hours_off(change, start_ms) < 0.1


@pytest.mark.parametrize("seed", range(3))
def test_rhythms_and_a_shifting_mix_are_no_change(seed):
    assert not found(seed=seed, shape=Shape.drawn(seed), runs_an_hour=15)


@pytest.mark.parametrize("utc_offset", [0, -8])
def test_a_first_weekend_with_other_prompts_is_no_change(utc_offset):
    sunday = {"end_ms": END_MS - 4 * DAY_MS, "utc_offset": utc_offset}
    assert not found(weekend=0.4, weekend_prompts=1.35, **sunday)


@pytest.mark.long
def test_what_happens_every_tuesday_is_no_change_but_its_first_time_is():
    tuesday = parse_timestamp("2026-04-21T00:00:00Z")
    weekly = [Event("slower query", 1.6, t, t + DAY_MS) for t in (tuesday, tuesday - WEEK_MS)]
    assert not found(*weekly, days=14)
    assert [change.verdict for change in found(weekly[0], days=14)].count("worse") == 1


@pytest.mark.long
def test_an_hour_of_trouble_is_left_out_and_hides_no_step():
    incident = Event("slower query", 5, START_MS - DAY_MS, START_MS - DAY_MS + 2 * HOUR_MS)
    assert not found(incident)
    (change,) = found(incident, Event("slower query", 1.4, START_MS))
    assert hours_off(change) < 1


def test_a_drift_that_fits_clearly_better_than_a_step_is_no_step():
    assert not found(Event("slower query", 1.5, END_MS - WEEK_MS, ramp_ms=WEEK_MS))


def parts(work):
    calls = [(use.prompt, use.completion, use.cost, use.waited_ms) for use in work.uses]
    own = work.latency, work.tokens, work.cost, work.critical_ms, work.times, work.error
    return [*own, *work.spans_ms, *work.spans_ms.values(), *(x for call in calls for x in call)]


def test_the_simulation_gives_the_search_the_figures_that_its_spans_have():
    week = Week(2, replace(USUAL, days=0.2, failures=0.1))
    for point in week.points(0, END_MS, 5):
        run, (simulated,) = (
            observations.of_run(run_of(week.spans(point.ref))),
            week.load([point.ref]),
        )
        assert observations.source_of(run).name == point.job
        for place, sample in simulated.items():
            assert parts(sample.work) == pytest.approx(parts(run[place].work))
        read = {key: getattr(run[key[0]], key[1]) for key in point.values}
        assert read == pytest.approx(dict(point.values))


@pytest.mark.parametrize("seed", range(3))
def test_a_fit_gives_the_step_that_solving_the_equations_gives(seed):
    chance, size, start = Random(seed), 30, 19
    means, weights = ([chance.uniform(1, 90) for _ in range(size)] for _ in range(2))
    hours, wave = [n % 4 for n in range(size)], [math.sin(n) for n in range(size)]
    fit = Fit(means, weights, hours).plus([Curve([1] * size, math.inf), Curve(wave, 0.2)])
    columns = [([float(hour == own) for hour in hours], HOUR_OF_DAY) for own in range(4)]
    columns += [([1] * size, math.inf), (wave, 0.2), ([n >= start for n in range(size)], math.inf)]
    left = list(means)
    factors = [0.0] * len(columns)
    for _ in range(400):  # one equation at a time, until they all hold
        for n, (column, usual) in enumerate(columns):
            pull = sum(map(math.prod, zip(weights, column, left, strict=True)))
            stiffness = sum(w * x * x for w, x in zip(weights, column, strict=True)) + usual**-2
            factors[n] += (move := (pull - factors[n] * usual**-2) / stiffness)
            left = [y - move * x for y, x in zip(left, column, strict=True)]
    assert fit.steps()[start].size == pytest.approx(factors[-1])
