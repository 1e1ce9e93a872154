"""Read the sampling threshold that a sampler leaves in a span's `tracestate`."""

import re
from collections.abc import Iterable

from otel_koji.spans.record import Span

# The `th` field of OpenTelemetry's `ot` entry: up to 14 hex digits, without their trailing zeros.
_THRESHOLD = re.compile(r"(?:^|,)\s*ot=(?:[^,]*;)?th:([0-9a-f]{1,14})\s*(?:[;,]|$)")
_DIGITS = 14


def sample_weight(spans: Iterable[Span]) -> float:
    """Return the number of runs that a run stands for: 1 unless it was sampled.

    A trace is kept when its random value reaches the threshold. The first span that has a
    threshold decides, so give the root first.
    """
    for span in spans:
        if span.trace_state and (found := _THRESHOLD.search(span.trace_state)):
            rejected = int(found[1].ljust(_DIGITS, "0"), 16) / 16**_DIGITS
            weight = round(1 / max(1 - rejected, 16**-_DIGITS), 6)
            return int(weight) if weight.is_integer() else weight
    return 1
