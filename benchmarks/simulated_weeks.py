"""Weeks of one service's traffic, in which one thing may change at a known time.

Each seed draws its own shape: routes and their sizes, time zone, the rhythms of traffic, mix,
latency and prompts, noise, stalls and runaway loops.
"""

import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from random import Random
from typing import NamedTuple

from otel_koji import attributes as koji
from otel_koji.spans.record import STATUS_ERROR, Origin, Span
from otel_koji_collector.changes.history import DAY_MS, HOUR_MS, Point
from otel_koji_collector.changes.matching import evenly
from otel_koji_collector.comparison.observations import Observation, Sample
from otel_koji_collector.comparison.work import Source, Use, Work

AGENT = "shop"
PRICES = {"gpt-4o-mini": (0.15, 0.6), "gpt-4o": (2.5, 10)}  # dollars a million tokens in and out
REGIONS = ("us-east-1", "us-east-1", "us-east-1", "us-west-2", "us-west-2", "eu-west-1")
ERROR = "upstream overloaded"
_ROUTES = ("POST /chat", "POST /report", "POST /search", "POST /classify")
_QUERY = "SELECT documents"
_SOME_WEEK_MS = 1_776_420_000_000


class Plant(NamedTuple):
    """A change, and the finding that it should give."""

    stage: str
    metric: str
    cause: str


PLANTS = {
    "slower query": Plant("retrieve", "latency", "span"),
    "slower model": Plant("answer", "latency", "model_speed"),
    "longer prompts": Plant("answer", "tokens", "prompt_tokens"),
    "longer answers": Plant("answer", "latency", "completion_tokens"),
    "more calls": Plant("answer", "cost", "calls"),
    "another model": Plant("answer", "cost", "model"),
    "more errors": Plant("answer", "failures", "error"),
    "one slow region": Plant("answer", "latency", "model_speed"),
}


@dataclass(frozen=True)
class Shape:
    days: float  # of history, the searched week included
    runs_an_hour: float  # on average, on a working day
    routes: tuple[float, ...]  # the size of each route's work
    utc_offset: int
    night: float  # traffic at night and at the weekend, as a part of the usual
    weekend: float
    is_office: bool  # traffic jumps at 8 and 18, and is no wave
    load: float  # how much slower things are at the peak
    weekend_prompts: float
    noise: float  # the standard deviation of a value's logarithm, from run to run
    hourly_noise: float  # that of the provider's speed, from hour to hour
    daily_noise: float
    stalls: float  # the share of steps that take 3 to 100 times as long
    failures: float
    end_ms: int

    @classmethod
    def drawn(cls, seed: int) -> "Shape":
        chance = Random(f"shape {seed}")
        return cls(
            days=chance.choice((7, 7, 9, 14, 21)),
            runs_an_hour=chance.choice((30, 45, 70)),
            routes=(1, *(chance.choice((0.4, 3, 8)) for _ in range(chance.randint(1, 3)))),
            utc_offset=chance.choice((0, 0, -8, -5, 1, 9)),
            night=chance.uniform(0.2, 0.6),
            weekend=chance.uniform(0.3, 1),
            is_office=chance.random() < 0.3,
            load=chance.uniform(0, 0.6),
            weekend_prompts=chance.choice((1, 1, 0.85, 1.2)),
            noise=chance.uniform(0.2, 0.45),
            hourly_noise=chance.uniform(0, 0.06),
            daily_noise=chance.uniform(0, 0.025),
            stalls=chance.uniform(0.005, 0.04),
            failures=chance.uniform(0.002, 0.02),
            end_ms=_SOME_WEEK_MS + chance.randrange(7 * DAY_MS),
        )


class Event(NamedTuple):
    """`size` multiplies the stage's figure. With `ramp_ms` it gets there gradually."""

    plant: str
    size: float
    start_ms: int
    end_ms: float = math.inf
    ramp_ms: int = 0
    version: str | None = None


class _Run(NamedTuple):
    start_ms: int
    route: str
    region: str
    version: str
    query_ms: int
    model: str
    calls: list[tuple[int, int, int]]  # input tokens, output tokens and milliseconds
    failed: bool


class Week:
    """The `Traffic` of a simulation. `spans` gives a run as an application would send it."""

    def __init__(self, seed: int, shape: Shape, events: Sequence[Event] = ()) -> None:
        self.shape, self.events, self._seed = shape, events, seed
        self._chance = Random(f"runs {seed}")
        self.runs = list(self._runs())
        self._times = [run.start_ms for run in self.runs]

    def hourly_runs(self, since_ms: int, until_ms: int) -> Counter[int]:
        return Counter(t - t % HOUR_MS for t in self._times if since_ms <= t < until_ms)

    def points(self, since_ms: int, until_ms: int, per_hour: int) -> Iterator[Point]:
        for hour in sorted(self.hourly_runs(since_ms, until_ms)):
            ends = max(hour, since_ms), min(hour + HOUR_MS, until_ms)
            numbers = range(*(bisect_left(self._times, end) for end in ends))
            yield from map(self._point, evenly(numbers, per_hour))

    def load(self, refs: Sequence[int]) -> list[Observation]:
        return list(map(self._observed, refs))

    def _observed(self, number: int) -> Observation:
        """What `compare` would read from the run's spans, at a twentieth of the time."""
        run, point = self.runs[number], self._point(number)
        traits = [("version", run.version), ("name", run.route), ("model", run.model)]
        traits += [("cloud.region", run.region), ("user_id", _user(number))]
        ids = f"trc_{number:08x}", f"{number:048x}"
        source = Source(*ids, AGENT, run.route, (), False, True, 0, run.start_ms, tuple(traits))
        rates = PRICES[run.model]
        uses = [
            Use(run.model, 1, sent, got, 0, 0, (sent * rates[0] + got * rates[1]) / 1e6, ms, ms)
            for sent, got, ms in run.calls
        ]
        used = sum(use.prompt + use.completion for use in uses), sum(use.cost for use in uses)
        found_ms, answer_ms = run.query_ms + 5, sum(use.ms for use in uses)
        failure = {"error": ERROR, "ended_the_run": True} if run.failed else {}
        works = {
            None: Work(source, True, found_ms + answer_ms, *used, **failure),
            "retrieve": Work(source, True, found_ms, times=1, spans_ms={_QUERY: run.query_ms}),
            "answer": Work(source, True, answer_ms, *used, times=1, uses=uses, **failure),
        }
        observed = {}
        for place, work in works.items():
            work.critical_ms = round(work.latency)
            unknown = None if work.error else 0
            figures = (point.values.get((place, m), unknown) for m in ("latency", "tokens", "cost"))
            observed[place] = Sample(*figures, int(bool(work.error)), None, work)
        return observed

    def spans(self, number: int) -> list[Span]:
        run = self.runs[number]
        resource = {"service.name": AGENT, "service.version": run.version}
        origin, spans = Origin(resource | {"cloud.region": run.region}), []

        def add(name: str, parent: int, start: int, end: int, attributes: dict) -> int:
            ids = f"{self._seed + 1:016x}{number:016x}", f"{len(spans) + 1:016x}"
            times = ((run.start_ms + ms) * 1_000_000 for ms in (start, end))
            parent_id = f"{parent:016x}" if parent else ""
            spans.append(Span(*ids, parent_id, name, *times, attributes, origin))
            if run.failed and name in (run.route, "answer"):
                spans[-1].status, spans[-1].status_message = STATUS_ERROR, ERROR
            return len(spans)

        now = run.query_ms + 5
        end = now + sum(ms for _, _, ms in run.calls)
        root = add(run.route, 0, 0, end, {"user.id": _user(number)})
        retrieve = add("retrieve", root, 0, now, {koji.STAGE_NAME: "retrieve"})
        add(_QUERY, retrieve, 0, run.query_ms, {"db.system": "postgresql"})
        answer = add("answer", root, now, end, {koji.STAGE_NAME: "answer"})
        for prompt, completion, ms in run.calls:
            usage = {"gen_ai.usage.input_tokens": prompt, "gen_ai.usage.output_tokens": completion}
            usage["gen_ai.usage.cache_read.input_tokens"] = 0
            call = {"gen_ai.operation.name": "chat", "gen_ai.request.model": run.model}
            add("chat", answer, now, now := now + ms, call | usage)
        return spans

    def _point(self, number: int) -> Point:
        run = self.runs[number]
        prompt, completion, ms = map(sum, zip(*run.calls, strict=True))
        cost = (prompt * PRICES[run.model][0] + completion * PRICES[run.model][1]) / 1e6
        values = {("retrieve", "latency"): run.query_ms + 5.0, ("retrieve", "failures"): 0}
        for place, waited in (("answer", ms), (None, ms + run.query_ms + 5)):
            values[place, "failures"] = int(run.failed)
            if not run.failed:
                values[place, "latency"], values[place, "cost"] = waited, cost
                values[place, "tokens"] = prompt + completion
        return Point(run.start_ms, number, run.route, run.version, values)

    def _runs(self) -> Iterator[_Run]:
        shape, chance = self.shape, self._chance
        first = shape.end_ms - round(shape.days * DAY_MS)
        drifts, day_speed = [0.0] * len(shape.routes), 0.0
        peaks = [chance.uniform(0, 24) for _ in shape.routes]
        for hour in range(first // HOUR_MS, shape.end_ms // HOUR_MS + 1):
            local = hour + shape.utc_offset
            is_weekend = (local // 24 + 3) % 7 >= 5
            busy = (1 + math.cos((local % 24 - 14) / 24 * math.tau)) / 2
            busy = float(8 <= local % 24 < 18) if shape.is_office else busy
            load = (shape.night + (1 - shape.night) * busy) * (shape.weekend if is_weekend else 1)
            rate = shape.runs_an_hour * load * 2 / (1 + shape.night)
            # The mix has a daily wave and a weekend of its own, and wanders besides.
            drifts = [0.97 * drift + chance.gauss(0, 0.15) for drift in drifts]
            shares = [
                math.exp(drift + math.cos((local - peak) / 24 * math.tau) + n * (is_weekend - 0.6))
                for n, (drift, peak) in enumerate(zip(drifts, peaks, strict=True))
            ]
            day_speed = 0.96 * day_speed + chance.gauss(0, 0.28 * shape.daily_noise)
            slow = (1 + shape.load * load) * math.exp(
                day_speed + chance.gauss(0, shape.hourly_noise)
            )
            time = hour * HOUR_MS + chance.expovariate(rate / HOUR_MS)
            while time < min((hour + 1) * HOUR_MS, shape.end_ms):
                if time >= first:
                    (route,) = chance.choices(range(len(shares)), shares)
                    yield self._run(int(time), route, slow, is_weekend)
                time += chance.expovariate(rate / HOUR_MS)

    def _run(self, time: int, route: int, slow: float, is_weekend: bool) -> _Run:
        shape, chance = self.shape, self._chance
        sizes, version = dict.fromkeys(PLANTS, 1.0), "1.0"
        for event in self.events:
            if event.start_ms <= time < event.end_ms:
                done = min((time - event.start_ms + 1) / (event.ramp_ms + 1), 1)
                sizes[event.plant] *= event.size**done
                version = event.version or version

        def about(typical: float, noise: float = shape.noise) -> float:
            return typical * chance.lognormvariate(0, noise)

        def took(typical: float, noise: float) -> int:
            stall = min(3 * chance.paretovariate(1.3), 100) if chance.random() < shape.stalls else 1
            return round(about(typical, noise) * slow * stall)

        size, region = shape.routes[route], chance.choice(REGIONS)
        speed = sizes["slower model"] * (sizes["one slow region"] if region == REGIONS[-1] else 1)
        # Each factor is chosen so that the stage's figure, and not only its cause, moves by `size`.
        wordy = (sizes["longer prompts"] * 1650 - 150) / 1500
        wordy *= shape.weekend_prompts if is_weekend else 1
        usual = 3 * sizes["more calls"]
        count = int(usual) + (chance.random() < usual % 1)
        count *= round(min(3 * chance.paretovariate(1.3), 30)) if chance.random() < 0.004 else 1
        prompt, completion = about(1500 * size * wordy), about(150 * size * sizes["longer answers"])
        calls = [
            (round(about(prompt, 0.1)), tokens, took(12 * tokens * speed, shape.noise / 2))
            for tokens in (round(about(completion, 0.1)) + 1 for _ in range(count))
        ]
        query_ms = took(200 * size**0.5 * sizes["slower query"], shape.noise)
        model = "gpt-4o" if sizes["another model"] > 1 else "gpt-4o-mini"
        failed = chance.random() < shape.failures + (sizes["more errors"] - 1)
        return _Run(time, _ROUTES[route], region, version, query_ms, model, calls, failed)


def _user(number: int) -> str:
    return f"user-{number * 7919 % 97}"
