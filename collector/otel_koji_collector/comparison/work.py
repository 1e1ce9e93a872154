"""What a run did in each of its places: the parts that a cause is looked for in."""

from typing import Any

from msgspec import Struct

from otel_koji import attributes as koji
from otel_koji.dialects.facts import MAX_COUNT
from otel_koji.enrich.totals import sum_calls
from otel_koji.runs.doubts import NO_PRICE, NO_USAGE
from otel_koji.runs.failure import error_message
from otel_koji.runs.model import Call, Run, Stage, Totals, run_id
from otel_koji.runs.names import error_group, general_name
from otel_koji.runs.places import UNTRACED, critical_path, place_name, span_name, stage_paths
from otel_koji_collector.comparison.traits import Trait, traits_of
from otel_koji_collector.figures import SHORT_OF_TOKENS
from otel_koji_collector.savings import growth
from otel_koji_collector.savings.model import Turn

_MS = 1_000_000


class Source(Struct, frozen=True, gc=False):
    """The run that a sample came from."""

    trace_id: str
    run_id: str  # empty for a request that failed before it made a run
    agent_id: str | None
    name: str
    doubts: tuple[str, ...]
    is_envelope: bool
    has_latency: bool
    beyond_stages_ms: int  # before the first stage and after the last
    start_ms: int
    traits: tuple[Trait, ...] = ()

    @property
    def job(self) -> tuple[str | None, str]:
        return self.agent_id, general_name(self.name)


class Use(Struct, gc=False):
    """One call to a model, or the sum of `count` that a summary states."""

    model: str
    count: float = 1
    prompt: float = 0
    completion: float = 0
    cache_read: float = 0
    cache_write: float = 0
    cost: float = 0
    ms: float = 0
    waited_ms: float = 0  # the part of `ms` that its place was waiting for
    first_token_ms: float | None = None
    error: str | None = None
    turn: Turn | None = None  # what its prompt was made of


class Work(Struct, gc=False):
    """What a run did in one place. Unlike a sample's, these figures stay when it failed."""

    source: Source
    is_stage: bool
    latency: float = 0
    tokens: float | None = 0
    cost: float | None = 0
    partial: frozenset[str] = frozenset()  # metrics of which something is missing or in doubt
    lacks_a_cost: bool = False  # a whole call has none; a cost only in doubt is still compared
    critical_ms: int = 0
    times: int = 0  # how often it ran
    spans_ms: dict[str, float] = {}
    uses: list[Use] = []
    stated_uses: list[Use] = []  # as its envelope would give them
    error: str | None = None
    ended_the_run: bool = False
    has_first_token: bool = False  # its last streamed call is the run's


def work_of(run: Run) -> tuple[Work, dict[str, Work]]:
    """Return the work of the whole run, and that of each place."""
    is_envelope = koji.ENVELOPE in run.nodes[0].span.attributes
    ids = run.trace_id, run_id(run.otel_trace_id, run.root_id)
    beyond = (run.duration_ms or 0) - (run.trace_duration_ms or 0)
    source = Source(
        *ids,
        run.agent_id,
        run.name,
        run.doubts,
        is_envelope,
        run.has_latency,
        beyond,
        run.start_ms,
        traits_of(run),
    )
    whole = Work(source, True, run.duration_ms or 0, critical_ms=run.duration_ms or 0)
    _add_usage(whole, _as_summary(run.totals))
    if run.status == "failed":
        whole.error, whole.ended_the_run = error_group(run.error or "failed"), True
    return whole, _Places(run, source).works


class _Places:
    """The work of each place. What repeats is summed, so that a longer loop shows as growth."""

    def __init__(self, run: Run, source: Source) -> None:
        self._source = source
        self.works: dict[str, Work] = {}
        self._uses = {call: _use_of(call) for call in run.calls}
        for call, turn in growth.turns_of(run).items():
            self._uses[call].turn = turn
        for stage in run.stages:
            if stage.status in ("complete", "failed"):
                self._add_stage(stage, run.status == "failed")
        self._divide_stages(run)
        self._add_the_rest(run)
        streamed = [use for use in self._uses.values() if use.first_token_ms is not None]
        for work in self.works.values() if streamed else ():
            work.has_first_token = any(use is streamed[-1] for use in work.uses)

    def _work(self, name: str, *, is_stage: bool) -> Work:
        return self.works.get(name) or self.works.setdefault(name, Work(self._source, is_stage))

    def _add_stage(self, stage: Stage, run_failed: bool) -> None:
        work = self._work(general_name(stage.name), is_stage=True)
        ms = (stage.end_ms or 0) - (stage.start_ms or 0)
        work.latency += ms
        work.times += 1
        if stage.summary:
            _add_usage(work, stage.summary)
            work.stated_uses += (stated := _stated_uses(stage.summary, ms))
            if not stage.calls:
                work.uses += stated if self._source.is_envelope else _stated_uses(stage.summary, 0)
        work.uses += [self._uses[call] for call in stage.calls]
        if stage.status == "failed":
            work.error, work.ended_the_run = error_group(stage.error or "failed"), run_failed

    def _divide_stages(self, run: Run) -> None:
        for stage, path in stage_paths(run):
            if stage.status not in ("complete", "failed"):
                continue
            spans_ms = self.works[general_name(stage.name)].spans_ms
            for part in path:
                node, ms = part.node, part.end_ms - part.start_ms
                if node is None:
                    continue
                if part.stage is not stage:
                    name = place_name(part)
                elif node.call is not None:
                    self._uses[node.call].waited_ms += ms
                    continue
                elif node.is_stage:
                    continue
                else:
                    name = span_name(node)
                spans_ms[name] = spans_ms.get(name, 0) + ms

    def _add_the_rest(self, run: Run) -> None:
        """Add the places outside the stages. A span with children counts only for its own time."""
        self._work(UNTRACED, is_stage=False)
        for node in run.nodes:
            if node.stage is not None:
                continue
            if node.call is not None:
                if node.call.span is node.span:
                    work, use = self._work(span_name(node), is_stage=False), self._uses[node.call]
                    use.waited_ms = use.ms
                    work.latency += use.ms
                    work.uses.append(use)
                    _add_usage(work, _as_summary(sum_calls([node.call])))
            elif node.size == 1 and not node.is_root and not (node.parent and node.parent.call):
                start, end = node.span.interval_ns
                self._add_span(span_name(node), end // _MS - start // _MS).times += 1
        for part in critical_path(run):
            name, ms = place_name(part), part.end_ms - part.start_ms
            if part.stage is None and part.node is None:
                self.works[UNTRACED].latency += ms
            elif part.stage is None and part.node and part.node.size > 1 and not part.node.call:
                self._add_span(name, ms)
            if name in self.works:
                self.works[name].critical_ms += ms

    def _add_span(self, name: str, ms: int) -> Work:
        work = self._work(name, is_stage=False)
        work.latency += ms
        work.spans_ms[name] = work.spans_ms.get(name, 0) + ms
        return work


def _as_summary(totals: Totals) -> dict[str, Any]:
    return {name: getattr(totals, name) for name in totals.__struct_fields__}


def usage_of(summary: dict[str, Any]) -> tuple[float | None, float | None]:
    """The tokens and the cost that a stage's summary states. Any key may hold anything."""
    keys = "prompt_tokens", "completion_tokens", "embedding_tokens"
    counts = [count for key in keys if (count := _amount(summary, key)) is not None]
    return sum(counts) if counts else None, _amount(summary, "cost_usd")


def _add_usage(work: Work, summary: dict[str, Any]) -> None:
    tokens, cost = usage_of(summary)
    is_counted = tokens is not None
    if not (is_counted or cost or summary.get("llm_calls") or summary.get("embedding_calls")):
        return  # with no call the figures are zero; a call that reported nothing makes them unknown
    work.tokens = None if tokens is None or work.tokens is None else tokens + work.tokens
    if cost is not None or not work.cost:
        work.cost = None if cost is None else cost + (work.cost or 0)
    if cost is None or summary.get("cost_partial"):
        doubts, unpriced = work.source.doubts, summary.get("unpriced_models")
        work.partial |= {"cost"}
        if cost is None or unpriced or not doubts or NO_USAGE in doubts or NO_PRICE in doubts:
            work.lacks_a_cost = True
        if not is_counted or not SHORT_OF_TOKENS.isdisjoint(doubts):
            work.partial |= {"tokens"}


def _amount(summary: dict[str, Any], key: str) -> float | None:
    value: Any = summary.get(key)
    return value if type(value) in (int, float) and 0 <= value <= MAX_COUNT else None


def _use_of(call: Call) -> Use:
    facts, (start, end) = call.facts, call.interval_ns
    return Use(
        facts.model or "unknown",
        prompt=facts.prompt_tokens or (call.is_embedding and facts.total_tokens) or 0,
        completion=facts.completion_tokens or 0,
        cache_read=facts.cache_read_tokens or 0,
        cache_write=facts.cache_write_tokens or 0,
        cost=call.cost_usd or 0,
        ms=end // _MS - start // _MS,
        first_token_ms=None if call.is_embedding else facts.time_to_first_token_ms,
        error=error_group(error_message(call.span)) if call.failed else None,
    )


def _stated_uses(summary: dict[str, Any], ms: int) -> list[Use]:
    """Turn a stage's summary into uses. The first gets the stage's whole cost and time."""
    keys = "prompt_tokens", "completion_tokens", "cache_read_tokens", "cache_write_tokens"
    prompt, completion, read, written = (_amount(summary, key) or 0 for key in keys)
    cost, calls = _amount(summary, "cost_usd") or 0, _amount(summary, "llm_calls")
    embedded = _amount(summary, "embedding_tokens")
    uses = []
    if calls or prompt or completion or (cost and not embedded):
        models = summary.get("models")
        model = " + ".join(map(str, models[:8])) if isinstance(models, list) else ""
        uses.append(Use(model[:256] or "unknown", calls or 1, prompt, completion, read, written))
    if embedded:
        uses.append(Use("embedding", _amount(summary, "embedding_calls") or 1, embedded))
    if uses:
        uses[0].cost, uses[0].ms, uses[0].waited_ms = cost, ms, ms
    return uses
