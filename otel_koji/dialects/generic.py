"""Read the facts that no dialect found, from the words in a span's keys and name."""

import re
from functools import lru_cache

from otel_koji.dialects import keys, model_names
from otel_koji.dialects.circumstances import address_of
from otel_koji.dialects.facts import (
    AGENT,
    CHAIN,
    EMBEDDING,
    FAILED,
    LIKELY_CALL,
    LLM,
    PLUMBING,
    RETRIEVER,
    STREAMED,
    TOOL,
    Evidence,
    Facts,
    amount,
    text,
)
from otel_koji.dialects.shapes import Shape
from otel_koji.dialects.units import words_of
from otel_koji.spans.record import KIND_CONSUMER, STATUS_OK, Attributes, Span
from otel_koji.spans.values import parse_object

_MAX_NAME = 200
# A name made only of these words says what kind of thing a span is, and not which one.
_GENERIC_WORDS = frozenset(
    {"step", "node", "task", "stage", "activity", "workflow", "flow", "job", "span", "function"}
    | {"tool", "agent", "chain", "operation", "run", "execute", "execution", "exec", "invoke"}
    | {"process", "call", "start", "handle", "func", "fn", "method"}
)
_KINDS = {
    **dict.fromkeys(("llm", "generation", "chat_model", "inference"), LLM),
    **dict.fromkeys(("retriever", "retrieval"), RETRIEVER),
    "embedding": EMBEDDING,
    "agent": AGENT,
    "tool": TOOL,
}
_CALL_WORDS = re.compile(
    r"(?:^|_)a?(?:llm|chat|complet(?:e|ions?)|generat(?:e|ion)|embed\w*|converse|infer(?:ence)?)(?:_|$)"
)
_MODEL_KEY_OF_A_CALL = re.compile(r"(?:request|response)_model")
_AI_KEY = re.compile(r"(?:^|_)(?:llm|gen_?ai)_")
_FAILURES = frozenset({"failed", "failure", "error", "errored", "crashed", "retry"})
_TOOL_ERROR = re.compile(r"""["']?(?:isError|is_error)["']?[:=] ?[Tt]rue""")
_SEARCHED_END = 200  # a tool's result has its flag before or after its content


def read_identity(span: Span, shape: Shape, facts: Facts) -> None:
    """Fill in whether the span is a tool, which step it is, its model, and whether it failed."""
    attributes, holding = span.attributes, shape.holding
    if facts.kind is None and facts.role is None:
        _read_kind(span, shape, facts)
    if facts.step is None and facts.kind == TOOL:
        facts.step = text(attributes, *holding.get(keys.TOOL, ()))
    if facts.step is None and keys.STEP in holding and facts.kind not in (LLM, EMBEDDING):
        facts.step = _step_name(span, holding[keys.STEP])
    if keys.MODEL in holding and facts.kind != TOOL and not model_names.known(facts.model):
        _read_model(span, shape, facts)
    if facts.kind in (LLM, EMBEDDING) and not (facts.model or facts.request_model):
        parameters = text(attributes, *holding.get(keys.PARAMETERS, ()))
        facts.request_model = text(parse_object(parameters), "model")
    if facts.outcome is not None or (keys.STATUS not in holding and facts.kind != TOOL):
        return
    is_work = facts.kind is not None or not shape.is_transport or keys.STEP in holding
    is_work |= span.kind == KIND_CONSUMER
    if is_work and _says_it_failed(span, holding, facts):
        facts.outcome = FAILED


def read_call(attributes: Attributes, shape: Shape, facts: Facts, evidence: Evidence) -> None:
    """Fill in a call's region, response id, finish reason and cost, and find its raw reply."""
    holding = shape.holding
    if keys.IS_STREAM in holding and any(attributes[k] is True for k in holding[keys.IS_STREAM]):
        facts.mode = facts.mode or STREAMED
    _read_region(attributes, holding, facts)
    if shape.dialects and facts.role != LIKELY_CALL and evidence.reply is not None:
        return
    facts.response_id = facts.response_id or text(attributes, *holding.get(keys.RESPONSE_ID, ()))
    if not facts.finish_reason and keys.FINISH_REASON in holding:
        facts.finish_reason = text(attributes, *holding[keys.FINISH_REASON])
    if facts.cost_usd is None and keys.COST in holding:
        facts.cost_usd = amount(attributes, *holding[keys.COST])
    evidence.reply = evidence.reply or reply_in(attributes, shape)


def _read_region(attributes: Attributes, holding: dict[str, list[str]], facts: Facts) -> None:
    """Find where the model ran, since providers charge more for keeping a call in a region."""
    if keys.REGION in holding:
        served_first = sorted(holding[keys.REGION], key=lambda key: "request" in key)
        facts.region = text(attributes, *served_first)
    elif "inference_geo" in (given := text(attributes, *holding.get(keys.PARAMETERS, ())) or ""):
        facts.region = text(parse_object(given), "inference_geo")
    if keys.BASE_URL in holding and facts.address is None:
        facts.address = address_of(attributes, holding[keys.BASE_URL])


def reply_in(attributes: Attributes, shape: Shape) -> object:
    """Return the first attribute value that looks like a provider's reply with usage in it."""
    for key in sorted(shape.holding.get(keys.REPLY, ()), key="metadata".__eq__):
        value = attributes[key]
        if type(value) is dict or (type(value) is str and value[:1] in "{[" and "sage" in value):
            return value or None
    return None


def model_under_any_key(span: Span) -> str | None:
    """Return an attribute value that is the name of a known model, whatever its key."""
    names = (value for value in (*span.attributes.values(), span.name) if type(value) is str)
    return min(filter(model_names.is_language_model, names), key=len, default=None)


def is_named_like_a_call(name: str) -> bool:
    return _has_call_word(name[:_MAX_NAME])


@lru_cache(maxsize=2048)
def _has_call_word(name: str) -> bool:
    return _CALL_WORDS.search(_joined(name)) is not None


@lru_cache(maxsize=2048)
def _joined(name: str) -> str:
    return "_".join(words_of(name))


def _read_kind(span: Span, shape: Shape, facts: Facts) -> None:
    attributes, holding = span.attributes, shape.holding
    said = holding.get(keys.SPAN_KIND) or (
        holding.get(keys.ENTITY_KIND) if shape.has_usage_keys else ()
    )
    facts.kind = _KINDS.get((text(attributes, *said or ()) or "")[:_MAX_NAME].strip('"').lower())
    if facts.kind in (LLM, EMBEDDING):
        facts.role = LIKELY_CALL
    elif facts.kind is None and (tool := text(attributes, *holding.get(keys.TOOL, ()))):
        facts.kind = TOOL if keys.TOOL_CALL_ID in holding or tool in span.name else None


def _read_model(span: Span, shape: Shape, facts: Facts) -> None:
    named = {
        key: name.strip('"')
        for key in shape.holding[keys.MODEL]
        if (name := model_names.known(text(span.attributes, key)))
        and ("model" in key.lower() or model_names.is_language_model(name))
    }
    if not named:
        return
    key = max(named, key=lambda k: (model_names.is_language_model(named[k]), "response" in k))
    facts.model = named[key]
    if not model_names.known(facts.provider):
        facts.provider = text(span.attributes, *shape.holding.get(keys.PROVIDER, ()))
    if facts.kind is None and facts.role != PLUMBING and not shape.is_transport:
        is_known = model_names.is_language_model(facts.model)
        if (is_named_like_a_call(span.name) and (is_known or _AI_KEY.search(_joined(key)))) or (
            is_known and _MODEL_KEY_OF_A_CALL.search(_joined(key))
        ):
            facts.kind, facts.role = LLM, LIKELY_CALL


def _step_name(span: Span, step_keys: list[str]) -> str | None:
    """Return the step's name from an attribute, if the span's own name adds nothing to it."""
    own = set(words_of(span.name[:_MAX_NAME]))
    for key in sorted(step_keys, key=lambda key: key.lower().endswith("id")):
        name = span.attributes[key]
        if type(name) is not str or not name or len(name) > _MAX_NAME or name.isdecimal():
            continue
        if key.lower().endswith("id") and any(map(str.isdigit, name)):
            continue  # a generated id, new in every run
        if key.lower().endswith("task") and " " in name:
            continue  # what an agent was asked to do, which is the user's text and not a name
        if own and own.difference(words_of(name), words_of(key)) <= _GENERIC_WORDS:
            return name.strip('"')
    return None


def _says_it_failed(span: Span, holding: dict[str, list[str]], facts: Facts) -> bool:
    """Whether an attribute, or a tool's result, reports a failure that the status does not."""
    attributes = span.attributes
    for key in holding.get(keys.STATUS, ()):
        value = attributes[key]
        if key == "error.type":
            has_failed = bool(value) and (span.status != STATUS_OK or facts.kind == TOOL)
        elif key == "success":
            has_failed = facts.kind == TOOL and value in (False, "false")
        elif key.lower().endswith("error"):
            has_failed = facts.kind == TOOL and value in (True, "true")
        else:
            is_step = facts.kind in (AGENT, CHAIN, TOOL) or facts.step is not None
            is_step |= span.kind == KIND_CONSUMER
            has_failed = is_step and type(value) is str and value.lower() in _FAILURES
        if has_failed:
            return True
    results = holding.get(keys.REPLY, ()) if facts.kind == TOOL else ()
    return any(_is_an_error_result(attributes[key]) for key in results if key != "metadata")


def _is_an_error_result(result: object) -> bool:
    """Whether a tool's result says, in a field of its own, that the tool failed."""
    if type(result) is str:
        ends = result[:_SEARCHED_END] + result[_SEARCHED_END:][-_SEARCHED_END:]
        if "rror" not in ends and "success" not in ends:
            return False
        # A result that is printed, or cut short, cannot be parsed.
        result = parse_object(result) or {"isError": _TOOL_ERROR.search(ends) is not None}
    if type(result) is not dict:
        return False
    is_flagged = result.get("isError") is True or result.get("is_error") is True
    is_only_an_error = len(result) == 1 and bool(result.get("error"))
    says_so = result.get("success") is False or result.get("status") == "error"
    return is_flagged or is_only_an_error or says_so
