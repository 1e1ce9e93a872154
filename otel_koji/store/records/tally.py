"""Add up runs and calls by minute and by name. Every sum in the store comes from here.

A run's count and latency belong to the minute in which it began. Tokens and cost belong to the
minute in which each call began, as on the provider's invoice.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import msgspec

from otel_koji.runs.doubts import about_money
from otel_koji.runs.names import general_name
from otel_koji.store.records.deltas import Entry, RunSample
from otel_koji.store.records.digests import unpack_places
from otel_koji.store.records.rows import CallRow
from otel_koji.store.records.sums import Sums, unpack_stated
from otel_koji.store.records.terms import tag

MINUTE_MS = 60_000
LABEL = "label."  # before a label's key, as a dimension
INSIDE = "\x1f"  # between a stage's tag and a span, in the names of the dimension `inside`
CALL = "call"  # the dimension of usage by stage and model together, which only metrics keep

Minute = tuple[str, str, str, int]  # tenant, app, agent, minute
Name = tuple[str, Any]  # a dimension, and a name in it
Named = dict[Name, Sums]
Tally = dict[Minute, Named]


def tally(entries: Iterable[Entry]) -> Tally:
    minutes: Tally = defaultdict(lambda: defaultdict(Sums))
    for run, calls, with_run in entries:
        owner, spenders = (run.tenant, run.app, run.agent_id or ""), _spenders(run)
        if with_run:
            _add_run(minutes[*owner, run.started_ms // MINUTE_MS], run, spenders)
        for call in calls:
            if not call.duplicate:
                named = minutes[*owner, call.spent_ms // MINUTE_MS]
                _add_call(named, call, run.sample_weight, spenders)
    for (_, _, agent, _), named in minutes.items():
        # Adding each call once, and its group three times, is faster than each call three times.
        for (_, (stage, model)), used in [pair for pair in named.items() if pair[0][0] == CALL]:
            for name in (("run", ""), ("stage", stage), ("model", model)):
                if name[1] is not None:
                    named[name].absorb(used)
        named["agent", agent] = named["run", ""]
    return minutes


def _spenders(run: RunSample) -> list[Name]:
    """Return the run's user, session, group of errors and labels."""
    own = ("user", run.user_id), ("session", run.session_id), ("error", run.error_key)
    names = [name for name in own if name[1] is not None]
    if run.labels != "{}":
        names += [(LABEL + key, value) for key, value in msgspec.json.decode(run.labels).items()]
    return names


def _add_run(named: Named, run: RunSample, spenders: list[Name]) -> None:
    failed, is_placed = run.status == "failed", run.places is not None
    for name in (("run", ""), *spenders):
        sums = named[name]
        sums.time(run.duration_ms, failed)
        sums.doubted += run.doubts != "[]" or run.cost_partial
        sums.partial += run.cost_partial
        sums.unsampled_runs += run.sample_weight - 1
    named["run", ""].placed += is_placed
    if run.version:
        named["version", run.version].time(None, failed)
    if run.doubts != "[]":
        for code in msgspec.json.decode(run.doubts):
            named["doubt", code].time(None, failed)
    for own_name, duration_ms, stage_failed, stated in run.read_stages():
        stage = own_name if is_placed else general_name(own_name)
        named["stage", stage].time(duration_ms, stage_failed)
        if stated:  # no call gives it a time, so it counts at the run's start
            for name in ((CALL, (stage, None)), *spenders):
                named[name].absorb(unpack_stated(stated, run.sample_weight))
    for place in unpack_places(run.places or "[]"):
        if place.ms:
            sums = named["stage", place.name]
            sums.critical_ms += place.ms
            sums.critical_calls_ms += place.calls_ms
            sums.critical_own_ms += place.own_ms
            if not place.is_stage:
                sums.time(place.ms)
                sums.outside += 1
            for span, ms in place.spans_ms.items():
                named["inside", tag("stage", place.name) + INSIDE + span].time(ms)


def _add_call(named: Named, call: CallRow, sample_weight: float, spenders: list[Name]) -> None:
    stage = call.stage_group or (call.stage_name and general_name(call.stage_name))
    model = call.model or "unknown"
    named[CALL, (stage, model)].use(call, sample_weight)
    for name in spenders:
        named[name].use(call, sample_weight)
    of_model = named["model", model]
    of_model.time(call.duration_ms, call.failed)
    if call.time_to_first_token_ms is not None:
        named["first_token", model].time(round(call.time_to_first_token_ms))
        if call.output_tokens_per_second and call.completion_tokens:
            of_model.streamed_tokens += call.completion_tokens
            of_model.writing_ms += call.completion_tokens * 1000 / call.output_tokens_per_second
    if call.doubts != "[]":
        is_partial = about_money(msgspec.json.decode(call.doubts))
        for sums in [of_model] if stage is None else [of_model, named["stage", stage]]:
            sums.doubted += 1
            sums.partial += is_partial
