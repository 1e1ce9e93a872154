"""What a transaction changed, left for the fold: runs and calls, each with a sign."""

from collections.abc import Iterable
from operator import attrgetter

import msgspec
from msgspec import Struct

from otel_koji.dialects.facts import EMBEDDING
from otel_koji.runs.model import Run, Totals
from otel_koji.runs.names import general_name
from otel_koji.store.engines.database import Session
from otel_koji.store.records.buckets import TOKENS, Usage
from otel_koji.store.records.rows import CallRow, RunRow

MINUTE_MS = 60_000


def sample_of(run: Run) -> bytes:
    """Each stage that ran: general name, duration, failure, any usage stated without a call."""
    return msgspec.msgpack.encode(
        [
            (
                general_name(stage.name),
                None if stage.end_ms is None else stage.end_ms - stage.start_ms,
                stage.status == "failed",
                _stated_usage(stage.totals) if stage.totals and not stage.calls else None,
            )
            for stage in run.stages
            if stage.start_ms is not None
        ]
    )


def _stated_usage(totals: Totals) -> Usage:
    tokens = (getattr(totals, name) or 0 for name in TOKENS)
    priced = int(totals.cost_usd is not None)
    energy, carbon = totals.energy_kwh, totals.carbon_kgco2eq
    impacts = (
        (1, energy.low, energy.high, carbon.low, carbon.high) if energy and carbon else (0,) * 5
    )
    return (1, totals.llm_calls, *tokens, priced, 0, totals.cost_usd or 0, *impacts)


def call_usage(call: CallRow) -> Usage:
    chat = call.kind != EMBEDDING
    counted = call.prompt_tokens is not None or call.completion_tokens is not None
    return (
        1,
        int(chat and not call.failed),
        (chat and call.prompt_tokens) or 0,
        (chat and call.completion_tokens) or 0,
        (chat and call.cache_read_tokens) or 0,
        (chat and call.cache_write_tokens) or 0,
        (not chat and call.total_tokens) or 0,
        (chat and call.total_tokens) or 0,
        int(call.cost_usd is not None),
        int(counted and call.cost_usd is None),
        call.cost_usd or 0,
        int(call.energy_kwh_min is not None),
        call.energy_kwh_min or 0,
        call.energy_kwh_max or 0,
        call.carbon_kgco2eq_min or 0,
        call.carbon_kgco2eq_max or 0,
    )


class RunSample(Struct, array_like=True, gc=False):
    """The columns of a run's row that the fold reads."""

    tenant: str
    app: str
    agent_id: str | None
    version: str | None
    started_ms: int
    duration_ms: int | None
    status: str
    sample: bytes
    # With defaults, because version 1 left deltas without them.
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

    def read_stages(self) -> list[tuple[str, int | None, bool, Usage | None]]:
        """See `sample_of`. Version 1 gave each stage's own name."""
        return msgspec.msgpack.decode(self.sample)  # type: ignore[no-any-return]


SAMPLE_COLUMNS = ", ".join(RunSample.__struct_fields__)
_sampled = attrgetter(*RunSample.__struct_fields__)


class Delta(Struct, array_like=True):
    runs: list[tuple[int, RunSample]] = []
    calls: list[tuple[int, CallRow]] = []
    texts: list[bytes] = []  # to search: one for each run with a plus sign, in their order
    removed: list[int] = []  # the row id of each with a minus sign

    def add(self, runs: Iterable[RunRow], calls: Iterable[CallRow], sign: int = 1) -> None:
        self.runs += [(sign, RunSample(*_sampled(run))) for run in runs]
        self.calls += [(sign, call) for call in calls]

    def save(self, session: Session) -> None:
        if self.runs or self.calls:
            session.insert("koji_deltas", ("samples",), [(msgspec.msgpack.encode(self),)])


_decode = msgspec.msgpack.Decoder(Delta).decode


def take_oldest(session: Session, limit: int) -> list[Delta]:
    """Delete them, and return them in order."""
    rows = session.run(
        "DELETE FROM koji_deltas WHERE id IN (SELECT id FROM koji_deltas ORDER BY id LIMIT ?)"
        " RETURNING id, samples",
        limit,
    )
    return [_decode(samples) for _, samples in sorted(rows)]
