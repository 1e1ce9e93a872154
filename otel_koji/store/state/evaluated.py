"""Evaluation results in a trace's events, as scores of the calls and runs that they judge."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import chain

from otel_koji import attributes as koji
from otel_koji.runs.model import Caller, Run, run_id
from otel_koji.spans import evaluations
from otel_koji.spans.record import Event, Span
from otel_koji.store.engines.database import Session
from otel_koji.store.state import scores

_WAITING = "response:"  # before the response id of a call that is not in the result's own trace
_MAX_TEXT = 255


class Evaluated:
    """One transaction's results. Deriving a trace again finds the same ones, and changes none."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._responses: dict[str, set[str]] = defaultdict(set)

    def note(self, caller: Caller, fresh: Sequence[Span], runs: Sequence[Run]) -> None:
        """Store the results among a trace's new spans and its runs' events as scores."""
        responses = self._responses[caller.tenant]
        responses.update(filter(None, (c.facts.response_id for run in runs for c in run.calls)))
        nodes = (node.span for run in runs for node in run.nodes)
        results = [
            (event, span.parent_id if koji.LOG in span.attributes else span.span_id)
            for span in chain(fresh, nodes)
            for event in span.events
            if event.name == evaluations.RESULT
        ]
        if not results:
            return
        targets = _Targets(runs)
        results.sort(key=lambda result: (result[0].time_ns, evaluations.evaluator(result[0])))
        for event, span_id in results:
            value, target = evaluations.value_of(event), targets.of(event, span_id)
            if value is None or target is None:
                continue
            if target.startswith(_WAITING):
                responses.add(target.removeprefix(_WAITING))
            by, at_ms = evaluations.evaluator(event)[:_MAX_TEXT], event.time_ns // 1_000_000
            score = scores.Score(target, caller.app, value, by, at_ms)
            scores.put(self._session, caller.tenant, score)

    def assign_waiting(self) -> None:
        """Once the calls are saved, hand them the scores that wait under their response ids."""
        for tenant, responses in self._responses.items():
            names = [_WAITING + response[:_MAX_TEXT] for response in responses]
            sql = "SELECT DISTINCT target FROM koji_scores WHERE tenant = ? AND target IN ?"
            for (name,) in self._session.run(sql, tenant, names) if names else ():
                uid = self._session.value(
                    "SELECT uid FROM koji_calls INDEXED BY koji_calls_response"
                    " WHERE response_id = ? AND tenant = ? ORDER BY duplicate, uid DESC LIMIT 1",
                    *(name.removeprefix(_WAITING), tenant),
                )
                if uid:
                    scores.rename(self._session, tenant, {name: scores.call_target(uid)})


class _Targets:
    def __init__(self, runs: Sequence[Run]) -> None:
        self._nodes = {node.span.span_id: (run, node) for run in runs for node in run.nodes}
        self._answers = {call.facts.response_id: call for run in runs for call in run.calls}
        self._calls = {s.span_id: call for run in runs for call in run.calls for s in call.spans}

    def of(self, event: Event, span_id: str) -> str | None:
        """Return what a result scores: the call if it is on a call's span, or else the run."""
        response = evaluations.response_id(event)
        if response and response in self._answers:
            return scores.call_target(self._answers[response].uid)
        if span_id not in self._nodes:
            return _WAITING + response[:_MAX_TEXT] if response else None
        run, node = self._nodes[span_id]
        # An evaluator that is a model reports from within its own run, on another's response.
        is_foreign = response not in ("", node.span.attributes.get(evaluations.RESPONSE_ID))
        if is_foreign and any(call.facts.response_id for call in run.calls):
            return _WAITING + response[:_MAX_TEXT]
        if call := self._calls.get(span_id):
            return scores.call_target(call.uid)
        return run_id(run.otel_trace_id, run.root_id)
