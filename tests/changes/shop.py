"""Three days of a small shop's traffic, in which yesterday's release made prompts longer."""

from dataclasses import replace
from functools import cache

from benchmarks.simulated_weeks import Event, Shape, Week
from otel_koji import core
from otel_koji.runs.model import Caller
from otel_koji.times import now_ms
from otel_koji_collector.changes.history import DAY_MS

NOW = now_ms()
RELEASED_MS = NOW - NOW % DAY_MS - DAY_MS  # the start of yesterday
CALM = replace(Shape.drawn(1), routes=(1, 3), noise=0.2, stalls=0, weekend_prompts=1)


@cache
def shop():
    """The same runs on whichever day the tests run, moved so that they end at midnight."""
    end_ms = CALM.end_ms - CALM.end_ms % DAY_MS
    shape = replace(CALM, days=3, runs_an_hour=5, night=1, weekend=1, failures=0, end_ms=end_ms)
    week = Week(1, shape, [Event("longer prompts", 3, end_ms - DAY_MS, version="2.0")])
    later = RELEASED_MS + DAY_MS - end_ms
    week.runs = [run._replace(start_ms=run.start_ms + later) for run in week.runs]
    return week


def spans_of(week):
    return [span for number in range(len(week.runs)) for span in week.spans(number)]


def fill(store, spans, tenant="default"):
    store.add(core.screen(spans, store.settings), Caller(tenant))
    store.sweep()
