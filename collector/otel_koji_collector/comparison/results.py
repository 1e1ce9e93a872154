"""What a comparison says. These are the objects of `compare --json`."""

import math
from typing import Literal

from msgspec import Struct, field

FIRST_TOKEN = "time_to_first_token"
METRICS = ("latency", "tokens", "cost", "failures", FIRST_TOKEN)

Verdict = Literal["worse", "better", "same", "too_few"]
# `per_run` is a mean over every run, with zero for a run that never reached the place.
# `trimmed_mean` leaves out the lowest and the highest tenth.
Statistic = Literal["median", "p95", "mean", "trimmed_mean", "rate", "per_run"]
Question = Literal["change", "slowest", "dearest", "run"]


MIX = "mix"  # the cause of a change that comes from the shares of the jobs


class Cause(Struct):
    """One part of a change, such as longer prompts."""

    kind: str
    name: str | None
    share: float  # of the change; negative for what worked against it
    # The figure behind it, such as tokens a call. For `model`, `before` is the old model.
    before: float | str | None = None
    after: float | str | None = None


class Example(Struct):
    trace_id: str
    run_id: str
    value: float


class Examples(Struct):
    before: list[Example] = []
    after: list[Example] = []


class Within(Struct, frozen=True):
    """The runs that a change is confined to, such as those with one `cloud.region`."""

    key: str
    value: str


class Measure(Struct):
    """One figure of one place, on both sides."""

    stage: str | None  # None is the whole run
    metric: str
    statistic: Statistic
    before: float | None
    after: float | None
    before_samples: int
    after_samples: int
    change: float | None = None  # as a fraction of `before`; None if that is zero or unknown
    p_value: float | None = None  # corrected for the number of measures
    verdict: Verdict = "too_few"
    # Runs in which this figure is incomplete or unknown.
    before_partial: int = 0
    after_partial: int = 0
    # The rest is set on findings alone.
    effect: float | None = None  # on the mean run, in the metric's unit
    causes: list[Cause] = []
    examples: Examples = field(default_factory=Examples)
    repeats: tuple[float, float] | None = None  # times a run on each side, if that changed
    sentence: str | None = None
    within: Within | None = None  # if set, the figures are those of these runs alone

    def __post_init__(self) -> None:
        before, after = self.before, self.after
        if before is not None and after is not None and (before or not after):
            self.change = after / before - 1 if before else 0.0

    @property
    def growth(self) -> float:
        if self.change is not None:
            return self.change
        return math.inf if self.before == 0 and self.after else 0.0

    @property
    def step(self) -> float:
        return (self.after or 0) - (self.before or 0)

    @property
    def has_changed(self) -> bool:
        return self.verdict in ("worse", "better")

    @property
    def is_mix(self) -> bool:
        return any(cause.kind == MIX for cause in self.causes)


class StageComparison(Struct):
    stage: str | None
    before_runs: int
    after_runs: int
    measures: list[Measure]
    is_stage: bool = True


class JobShare(Struct):
    """How many runs of one name each side has."""

    name: str
    before_runs: int
    after_runs: int


class Runaway(Struct):
    """A run so expensive that it is left out of its side's tokens and cost."""

    side: Literal["before", "after"]
    metric: str
    trace_id: str
    run_id: str
    value: float
    share: float  # of its side's total
    sentence: str = ""


class Comparison(Struct):
    findings: list[Measure]  # worse before better; in a metric, by their effect on the run
    run: StageComparison
    stages: list[StageComparison]  # in the order of their findings, then largest change first
    question: Question = "change"
    doubts: dict[str, int] = {}  # how many of the runs have each
    envelopes: int = 0  # runs that came without their spans
    jobs: list[JobShare] = []  # empty if all runs were compared as one job
    runaways: list[Runaway] = []
