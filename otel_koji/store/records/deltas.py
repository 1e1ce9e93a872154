"""What a transaction changed, left for the rollup: runs and calls, each with a sign."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from operator import attrgetter
from typing import NamedTuple

import msgspec
from msgspec import Struct

from otel_koji.runs.model import Run
from otel_koji.runs.names import general_name
from otel_koji.store.engines.database import Session
from otel_koji.store.records.rows import CallRow, RunRow
from otel_koji.store.records.sums import pack_stated


def sample_of(run: Run) -> bytes:
    """Pack each stage that ran: its general name, duration, failure and any stated usage."""
    return msgspec.msgpack.encode(
        [
            (
                general_name(stage.name),
                None if stage.end_ms is None else stage.end_ms - stage.start_ms,
                stage.status == "failed",
                pack_stated(stage.totals) if stage.totals and not stage.calls else None,
            )
            for stage in run.stages
            if stage.start_ms is not None
        ]
    )


class RunSample(Struct, array_like=True, gc=False):
    """The columns of a run's row that the rollup reads.

    Earlier releases may have left deltas, so a field is only ever added last, with a default.
    """

    tenant: str
    app: str
    agent_id: str | None
    version: str | None
    started_ms: int
    duration_ms: int | None
    status: str
    sample: bytes
    trace_ref: int = 0
    root_id: str = ""
    places: str | None = None
    user_id: str | None = None
    session_id: str | None = None
    labels: str = "{}"
    error_key: str | None = None
    pii: str = "[]"
    doubts: str = "[]"
    cost_partial: int = 0
    cost_usd: float | None = None
    llm_calls: int = 0
    prompt_tokens: int | None = None
    completion_tokens: int | None = None
    sample_weight: float = 1
    updated_ms: int = 0
    first_span_id: str | None = None

    def read_stages(self) -> list[tuple[str, int | None, bool, tuple[float, ...] | None]]:
        """See `sample_of`. Schema version 1 gave each stage's own name."""
        return msgspec.msgpack.decode(self.sample)  # type: ignore[no-any-return]


SAMPLE_COLUMNS = ", ".join(RunSample.__struct_fields__)
_sampled = attrgetter(*RunSample.__struct_fields__)


class Entry(NamedTuple):
    """Calls to add up, with the run whose names they count under."""

    run: RunSample
    calls: Sequence[CallRow]
    with_run: bool  # whether the run itself counts too


class Correction(Struct, array_like=True):
    """A stored call that was found to be a duplicate (-1), or to be none any more (+1)."""

    sign: int
    run: RunSample
    call: CallRow
    counted_in: int | None  # the trace whose copy counts now; None if no other copy is left


class Delta(Struct, array_like=True):
    runs: list[tuple[int, RunSample]] = []
    calls: list[tuple[int, CallRow]] = []
    texts: list[bytes] = []  # to search: one for each run with a plus sign, in their order
    removed: list[int] = []  # the row id of each with a minus sign
    corrections: list[Correction] = []
    silent: set[int] = set()  # traces that were deleted or rebuilt, which metrics ignore

    def add(self, runs: Iterable[RunRow], calls: Iterable[CallRow], sign: int = 1) -> None:
        self.runs += [(sign, RunSample(*_sampled(run))) for run in runs]
        self.calls += [(sign, call) for call in calls]

    def entries(self) -> Iterator[tuple[int, int | None, Entry]]:
        """Yield each change with its sign, and the trace that metrics count it in, if any."""
        calls: dict[tuple[int, int, str], list[CallRow]] = defaultdict(list)
        for sign, call in self.calls:
            calls[sign, call.trace_ref, call.root_id].append(call)
        for sign, run in self.runs:
            ref = None if run.trace_ref in self.silent else run.trace_ref
            yield sign, ref, Entry(run, calls[sign, run.trace_ref, run.root_id], True)
        for change in self.corrections:
            yield change.sign, change.counted_in, Entry(change.run, [change.call], False)

    def save(self, session: Session) -> None:
        if self.runs or self.corrections:
            session.insert("koji_deltas", ("samples",), [(msgspec.msgpack.encode(self),)])


_decode = msgspec.msgpack.Decoder(Delta).decode


def waiting(session: Session) -> list[Delta]:
    return [_decode(samples) for (samples,) in session.run("SELECT samples FROM koji_deltas")]


def take_oldest(session: Session, limit: int) -> list[Delta]:
    """Delete the oldest deltas, and return them in order."""
    rows = session.run(
        "DELETE FROM koji_deltas WHERE id IN (SELECT id FROM koji_deltas ORDER BY id LIMIT ?)"
        " RETURNING id, samples",
        limit,
    )
    return [_decode(samples) for _, samples in sorted(rows)]
