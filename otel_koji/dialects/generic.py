"""Read what no dialect knew of a span, by the words of its keys and of its name."""

import re
from functools import lru_cache

from otel_koji.dialects import keys, model_names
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
    is_work = facts.kind is not None or not shape.is_transport or keys.STEP in holding
    is_work |= span.kind == KIND_CONSUMER
    if facts.outcome is None and is_work and _says_it_failed(span, holding, facts):
        facts.outcome = FAILED


def read_call(attributes: Attributes, shape: Shape, facts: Facts, evidence: Evidence) -> None:
    """Fill in the circumstances of a call, and find its raw reply."""
    holding = shape.holding
    if keys.IS_STREAM in holding and any(attributes[k] is True for k in holding[keys.IS_STREAM]):
        facts.mode = facts.mode or STREAMED
    if shape.dialects and facts.role != LIKELY_CALL and evidence.reply is not None:
        return
    facts.response_id = facts.response_id or text(attributes, *holding.get(keys.RESPONSE_ID, ()))
    if not facts.finish_reason and keys.FINISH_REASON in holding:
        facts.finish_reason = text(attributes, *holding[keys.FINISH_REASON])
    if facts.cost_usd is None and keys.COST in holding:
        facts.cost_usd = amount(attributes, *holding[keys.COST])
    evidence.reply = evidence.reply or reply_in(attributes, shape)


def reply_in(attributes: Attributes, shape: Shape) -> object:
    """The first value that looks like a reply with a usage object in it."""
    for key in shape.holding.get(keys.REPLY, ()):
        value = attributes[key]
        if type(value) is dict or (type(value) is str and value[:1] in "{[" and "sage" in value):
            return value or None
    return None


def model_under_any_key(span: Span) -> str | None:
    """For a span that has counts: a value that is a known model's name, whatever its key."""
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
    """The value of a step's key, if the span's own name adds nothing to it."""
    own = set(words_of(span.name[:_MAX_NAME]))
    for key in sorted(step_keys, key=lambda key: key.lower().endswith("id")):
        name = span.attributes[key]
        if type(name) is not str or not name or len(name) > _MAX_NAME or name.isdecimal():
            continue
        if key.lower().endswith("id") and any(map(str.isdigit, name)):
            continue  # a generated id, new in every run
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
    for key in holding.get(keys.REPLY, ()) if facts.kind == TOOL else ():
        result = attributes[key]
        if type(result) is dict and True in (result.get("isError"), result.get("is_error")):
            return True
        if type(result) is str and (
            _TOOL_ERROR.search(result, 0, _SEARCHED_END)
            or _TOOL_ERROR.search(result, max(len(result) - _SEARCHED_END, 0))
        ):
            return True
    return False
