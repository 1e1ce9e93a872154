"""A sink that calls a function with each envelope line. Each call gets its own copy."""

from collections.abc import Callable, Sequence
from copy import deepcopy

from otel_koji.formats import Row, koji
from otel_koji.runs.model import Run


class FunctionSink:
    # Take one run at a time. A batch that fails half-way is written again in full, which would
    # repeat calls.
    max_batch = 1

    def __init__(self, function: Callable[[Row], object]) -> None:
        self._function = function

    def write(self, runs: Sequence[Run]) -> None:
        for run in runs:
            self._function(deepcopy(koji.rows(run)[0]))

    def close(self) -> None:
        pass
