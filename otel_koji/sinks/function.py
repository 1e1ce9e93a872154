"""A callable as a sink: it is given each envelope line as a dict of its own."""

from collections.abc import Callable, Sequence
from copy import deepcopy

from otel_koji.formats import Row, koji
from otel_koji.runs.model import Run


class FunctionSink:
    # A batch that fails half-way is written again whole, which would repeat calls.
    max_batch = 1

    def __init__(self, function: Callable[[Row], object]) -> None:
        self._function = function

    def write(self, runs: Sequence[Run]) -> None:
        for run in runs:
            self._function(deepcopy(koji.rows(run)[0]))

    def close(self) -> None:
        pass
