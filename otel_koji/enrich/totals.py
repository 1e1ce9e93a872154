"""Roll calls up to their stages and their run."""

from collections.abc import Sequence
from typing import Any

from otel_koji.attributes import ENVELOPE
from otel_koji.dialects import read_content
from otel_koji.dialects.facts import CANCELLED, EMBEDDING, amount, count
from otel_koji.enrich.cost import DIGITS
from otel_koji.runs.doubts import COST_ONLY, NO_PRICE, NO_USAGE, about_money, joined
from otel_koji.runs.model import Call, Estimate, Node, Run, Stage, Totals

ATTRIBUTE_LIMIT_SETTING = "OTEL_SPAN_ATTRIBUTE_COUNT_LIMIT"
_TOKEN_FIELDS = (
    "prompt_tokens",
    "completion_tokens",
    "cache_read_tokens",
    "cache_write_tokens",
    "embedding_tokens",
)
_NAME_LISTS = ("models", "unpriced_models")
_STATED = frozenset({*_TOKEN_FIELDS, "cost_usd"})
_IMPACT_FIELDS = (
    "energy_kwh",
    "carbon_kgco2eq",
    "energy_kwh_min",
    "energy_kwh_max",
    "carbon_kgco2eq_min",
    "carbon_kgco2eq_max",
)
_KEYS_WHEN_SET = (
    "cost_partial",
    "cache_read_tokens",
    "cache_write_tokens",
    "embedding_calls",
    "embedding_tokens",
    "failed_calls",
    "models",
    "unpriced_models",
)

_SURELY_SENT_NS = 10**9  # a call that is cancelled later than this has reached the provider


def roll_up(run: Run) -> None:
    """Set the totals of the run and its stages, and add them to each stage's summary."""
    for call in run.calls:
        _complete_doubts(call)
    run.totals = sum_calls(run.calls)
    enclosing: set[Stage] | None = None
    for stage in run.stages:
        added: dict[str, Any] = {}
        if stage.calls:
            stage.totals = sum_calls(stage.calls)
            added = _summary_keys(stage.totals)
        elif not _STATED.isdisjoint(stage.summary):
            enclosing = _stages_above_calls(run) if enclosing is None else enclosing
            if stage not in enclosing:
                stage.totals = _stated_totals(stage.summary)
                _add_stated(run.totals, stage.totals)
        if stage.pii:
            added["pii"] = list(stage.pii)
        if stage.dropped_attributes:
            added["dropped_attributes"] = stage.dropped_attributes
            added["dropped_attributes_setting"] = ATTRIBUTE_LIMIT_SETTING
        if added:
            # The user's own keys come first, and win.
            stage.summary = stage.summary | added | stage.summary if stage.summary else added
    doubts = [call.doubts for call in run.calls if call.doubts]
    if doubts or run.doubts:
        run.doubts = joined(run.doubts, *doubts)
    if about_money(run.doubts):
        run.totals.cost_partial = True
    elif run.totals.cost_partial and run.nodes[0].span.attributes.get(ENVELOPE) is None:
        run.doubts = joined(run.doubts, [NO_PRICE])  # a stage states tokens, and no cost


def _had_begun(call: Call) -> bool:
    """Whether a failed call shows that the provider had begun to answer it."""
    facts = call.facts
    if facts.response_id or facts.time_to_first_token_ms is not None:
        return True
    start, end = call.interval_ns
    if facts.outcome == CANCELLED and end - start > _SURELY_SENT_NS:
        return True
    has_ending = (facts.finish_reason or "error").lower() != "error"
    return has_ending or any(message.text for message in read_content(*call.spans).output_messages)


def _complete_doubts(call: Call) -> None:
    facts = call.facts
    doubts = [*call.doubts]
    # A stream that broke off after it had begun is billed too.
    had_begun = call.failed and _had_begun(call)
    is_served = facts.has_usage or had_begun or not call.failed
    has_output = facts.completion_tokens is not None or call.is_embedding
    # A request always has input, so 0 is a producer's way of not knowing.
    lacks_tokens = not (facts.prompt_tokens and has_output) and (
        not call.failed or (had_begun and not facts.has_usage)
    )
    if lacks_tokens and facts.cost_usd:
        doubts.append(COST_ONLY)
    elif lacks_tokens and not (facts.units and call.cost_usd and not facts.has_usage):
        doubts.append(NO_USAGE)  # unless it is billed by seconds or pages, and has those
    elif call.cost_usd is None and is_served:
        doubts.append(NO_PRICE)
    call.doubts = joined(doubts) if doubts else ()


def call_tokens(call: Call) -> int | None:
    """Return a call's input and output tokens together."""
    facts = call.facts
    if facts.prompt_tokens is None and facts.completion_tokens is None:
        return facts.total_tokens
    return (facts.prompt_tokens or 0) + (facts.completion_tokens or 0)


def sum_calls(calls: Sequence[Call]) -> Totals:
    totals = Totals()
    models, unpriced = set(), set()
    for call in calls:
        facts, failed = call.facts, call.failed
        if failed:
            totals.failed_calls += 1
        if facts.kind == EMBEDDING:
            totals.embedding_calls += not failed
            totals.embedding_tokens = _plus(totals.embedding_tokens, call_tokens(call))
        else:
            totals.llm_calls += not failed
            totals.prompt_tokens = _plus(totals.prompt_tokens, facts.prompt_tokens)
            totals.completion_tokens = _plus(totals.completion_tokens, facts.completion_tokens)
            totals.cache_read_tokens = _plus(totals.cache_read_tokens, facts.cache_read_tokens)
            totals.cache_write_tokens = _plus(totals.cache_write_tokens, facts.cache_write_tokens)
            totals.total_tokens = _plus(totals.total_tokens, call_tokens(call))
            if facts.model and not failed:
                models.add(facts.model)
        if call.cost_usd is not None:
            totals.cost_usd = round((totals.cost_usd or 0.0) + call.cost_usd, DIGITS)
        elif facts.has_usage or not failed:
            totals.cost_partial = True
            if is_unpriced(call):
                unpriced.add(facts.model or "unknown")
        if call.doubts and about_money(call.doubts):
            totals.cost_partial = True
        if call.energy_kwh and call.carbon_kgco2eq:
            totals.energy_kwh = _widen(totals.energy_kwh, call.energy_kwh)
            totals.carbon_kgco2eq = _widen(totals.carbon_kgco2eq, call.carbon_kgco2eq)
    totals.cost_partial &= totals.cost_usd is not None
    totals.models, totals.unpriced_models = tuple(sorted(models)), tuple(sorted(unpriced))
    return totals


def is_unpriced(call: Call) -> bool:
    """Whether a call's tokens are known and only its price is missing."""
    facts = call.facts
    counted = facts.prompt_tokens is not None or facts.completion_tokens is not None
    return counted and call.cost_usd is None


def impact_fields(energy: Estimate | None, carbon: Estimate | None) -> dict[str, float | None]:
    """Return energy and carbon estimates as flat fields: each range's middle, then its ends."""
    if energy is None or carbon is None:
        return dict.fromkeys(_IMPACT_FIELDS)
    values = energy.mean, carbon.mean, energy.low, energy.high, carbon.low, carbon.high
    # Several times faster than round(value, 15), and as short in print.
    return dict(zip(_IMPACT_FIELDS, [round(x * 1e15) / 1e15 for x in values], strict=True))


def _plus(total: int | None, value: int | None) -> int | None:
    return total if value is None else value if total is None else total + value


def _widen(total: Estimate | None, value: Estimate) -> Estimate:
    return value if total is None else Estimate(total.low + value.low, total.high + value.high)


def _summary_keys(totals: Totals) -> dict[str, Any]:
    keys: dict[str, Any] = {"llm_calls": totals.llm_calls}
    if totals.llm_calls or totals.total_tokens is not None:
        keys["prompt_tokens"] = totals.prompt_tokens
        keys["completion_tokens"] = totals.completion_tokens
    keys["cost_usd"] = totals.cost_usd
    for name in _KEYS_WHEN_SET:
        if value := getattr(totals, name):
            keys[name] = list(value) if type(value) is tuple else value
    if totals.llm_calls:
        keys |= impact_fields(totals.energy_kwh, totals.carbon_kgco2eq)
    return keys


def _stages_above_calls(run: Run) -> set[Stage]:
    """Return the stages that have calls in a nested stage. Their stated usage is not added."""
    above: set[Node] = set()
    for node in reversed(run.nodes):
        if node.call is not None or node in above:
            above.update((node, node.parent or node))
    return {node.stage for node in above if node.is_stage and node.stage is not None}


def _stated_totals(summary: dict[str, Any]) -> Totals:
    """Return the usage that the application put in the summary of a stage with no traced call."""
    totals = Totals(llm_calls=count(summary, "llm_calls") or 0)
    for name in _TOKEN_FIELDS:
        setattr(totals, name, count(summary, name))
    totals.total_tokens = _plus(totals.prompt_tokens, totals.completion_tokens)
    totals.cost_usd = amount(summary, "cost_usd")
    # An imported envelope also has the keys that `_summary_keys` once gave it.
    totals.cost_partial = summary.get("cost_partial") is True
    totals.models, totals.unpriced_models = (_names(summary.get(key)) for key in _NAME_LISTS)
    ends = [amount(summary, name) for name in _IMPACT_FIELDS[2:]]
    if len(known := [end for end in ends if end is not None]) == len(ends):
        totals.energy_kwh, totals.carbon_kgco2eq = Estimate(*known[:2]), Estimate(*known[2:])
    return totals


def _names(value: Any) -> tuple[str, ...]:
    listed = value[:64] if isinstance(value, list) else []
    return tuple(name[:256] for name in listed if isinstance(name, str))


def _add_stated(totals: Totals, stated: Totals) -> None:
    totals.llm_calls += stated.llm_calls
    for name in (*_TOKEN_FIELDS, "total_tokens"):
        setattr(totals, name, _plus(getattr(totals, name), getattr(stated, name)))
    if stated.cost_usd is not None:
        totals.cost_usd = round((totals.cost_usd or 0.0) + stated.cost_usd, DIGITS)
    for name in _NAME_LISTS:
        setattr(totals, name, tuple(sorted({*getattr(totals, name), *getattr(stated, name)})))
    if stated.energy_kwh and stated.carbon_kgco2eq:
        totals.energy_kwh = _widen(totals.energy_kwh, stated.energy_kwh)
        totals.carbon_kgco2eq = _widen(totals.carbon_kgco2eq, stated.carbon_kgco2eq)
    totals.cost_partial |= stated.cost_partial
    unpriced = bool(totals.unpriced_models) or (stated.cost_usd is None and stated.total_tokens)
    totals.cost_partial = totals.cost_usd is not None and bool(totals.cost_partial or unpriced)
