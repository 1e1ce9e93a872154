"""Why a run's figures may be wrong. The codes are stable: users filter and alert on them."""

from collections.abc import Iterable
from typing import NamedTuple

from otel_koji.dialects.facts import (
    CACHE_UNREPORTED,
    COUNTS_DISAGREE,
    HIDDEN_CALLS,
    STEPS_UNNAMED,
    UNREAD_USAGE,
    UNTRACED_CALL,
)


class Doubt(NamedTuple):
    meaning: str
    remedy: str
    about_money: bool  # then it also sets `cost_partial`


NO_USAGE = "no_usage"
COST_ONLY = "cost_only"
NO_PRICE = "no_price"
UNPRICED_USAGE = "unpriced_usage"
MODALITY_UNREPORTED = "modality_unreported"
COST_DISAGREES = "cost_disagrees"
PARENT_SURPLUS = "parent_surplus"
USAGE_SHARED = "usage_shared"
SPANS_MISSING = "spans_missing"
SPAN_UNENDED = "span_unended"
ATTRIBUTES_DROPPED = "attributes_dropped"
CLOCK_SKEW = "clock_skew"
POSSIBLE_DUPLICATE = "possible_duplicate"
TOO_LONG = "too_long"

_INSTRUMENT = "Add the instrumentor of the model's client library."
_GIVE_RATES = "Give the rates in a --prices file, then run `otel-koji rebuild`."

DOUBTS = {
    NO_USAGE: Doubt(
        "A model call that was served lacks its input or output count.",
        "For OpenAI streams, pass stream_options={'include_usage': True}; otherwise add the "
        "instrumentor of the model's client library. A stream that is cut off reports none.",
        True,
    ),
    COST_ONLY: Doubt(
        "A call states its cost but not its tokens, so the sums lack them.", _INSTRUMENT, False
    ),
    COUNTS_DISAGREE: Doubt(
        "A call's token counts do not add up, or two records of it differ.",
        "Upgrade the instrumentation, or keep one instrumentor for each client.",
        True,
    ),
    UNREAD_USAGE: Doubt(
        "A span, event or log record has numbers that look like tokens, and no call has them.",
        "Write them as gen_ai.usage.input_tokens and output_tokens, beside gen_ai.request.model.",
        True,
    ),
    CACHE_UNREPORTED: Doubt(
        "The producer does not report cached tokens, so a long prompt may have cost less.",
        "Use an instrumentor that reports them; `otel-koji doctor` names one.",
        True,
    ),
    MODALITY_UNREPORTED: Doubt(
        "The model has rates for audio or images, and the call does not say how many it used.",
        "Use an instrumentor that records the provider's token details or its raw reply.",
        True,
    ),
    HIDDEN_CALLS: Doubt(
        "One span stands for several model calls, so their number and usage may be too low.",
        _INSTRUMENT,
        True,
    ),
    UNTRACED_CALL: Doubt(
        "A model was asked, by an HTTP request or an agent, and no span records the call.",
        _INSTRUMENT,
        True,
    ),
    PARENT_SURPLUS: Doubt(
        "An agent or chain reports tokens that its calls lack, and those are not counted.",
        _INSTRUMENT,
        True,
    ),
    POSSIBLE_DUPLICATE: Doubt(
        "Two spans may record one call, and nothing shows whether they do. Both are counted.",
        "Record gen_ai.response.id on each call, or keep one instrumentor for each client.",
        True,
    ),
    USAGE_SHARED: Doubt(
        "Only a parent's sum is known, so the number of calls or each one's share is a guess.",
        _INSTRUMENT,
        False,
    ),
    NO_PRICE: Doubt(
        "A call has no known price: its model is unlisted, self-hosted, or billed by a unit that "
        "the span does not give.",
        _GIVE_RATES,
        True,
    ),
    UNPRICED_USAGE: Doubt(
        "A call used searches, a service tier or a region for which no rate is known.",
        _GIVE_RATES,
        True,
    ),
    COST_DISAGREES: Doubt(
        "The cost that a span states, which is the one used, is far from the listed price.",
        "Update the instrumentation's price table, or give your own rates in a --prices file.",
        True,
    ),
    SPANS_MISSING: Doubt(
        "Some of the run's spans never arrived, and calls may have gone with them.",
        "Flush the tracer before exit, and sample whole traces, not spans.",
        True,
    ),
    TOO_LONG: Doubt(
        "The trace is too long to list every stage and call. The cost of all of them is counted.",
        "Begin a new trace for each request or job.",
        True,
    ),
    SPAN_UNENDED: Doubt(
        "A span has no end, so the run may have taken longer.",
        "Export the trace again once it has finished.",
        False,
    ),
    ATTRIBUTES_DROPPED: Doubt(
        "The SDK's limit dropped some of a span's attributes.",
        "Raise OTEL_SPAN_ATTRIBUTE_COUNT_LIMIT in the application.",
        False,
    ),
    CLOCK_SKEW: Doubt(
        "A span begins more than a second before its parent, so times may be off.",
        "Synchronise the clocks of the machines that take part.",
        False,
    ),
    STEPS_UNNAMED: Doubt(
        "The producer replaced the names of the steps.",
        "With MLflow, leave MLFLOW_ENABLE_OTEL_GENAI_SEMCONV unset.",
        False,
    ),
}
# With one of these doubts, the true cost may be lower than the stated one.
MAY_OVERSTATE = frozenset(
    {CACHE_UNREPORTED, COST_DISAGREES, COUNTS_DISAGREE, MODALITY_UNREPORTED, POSSIBLE_DUPLICATE}
)
# These come from how a producer is built or set up, so they are the same on all of its runs.
OF_THE_PRODUCER = frozenset({CACHE_UNREPORTED, MODALITY_UNREPORTED, COST_ONLY, STEPS_UNNAMED})
_ABOUT_MONEY = frozenset(code for code, doubt in DOUBTS.items() if doubt.about_money)


def about_money(codes: Iterable[str]) -> bool:
    return not _ABOUT_MONEY.isdisjoint(codes)


def joined(*groups: Iterable[str]) -> tuple[str, ...]:
    """Return the known codes among these, once each and sorted."""
    return tuple(sorted(DOUBTS.keys() & {code for group in groups for code in group}))
