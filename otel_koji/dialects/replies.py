"""Read a provider's raw reply, in the shape of OpenAI, Anthropic, Gemini, Bedrock or LangChain.

Replies can be long and frameworks nest them at any depth, so the few fields that matter are found
in the text, and only the usage objects are parsed. Quotes inside a JSON string are escaped, which
keeps what the model said from matching.
"""

import json
import re
from typing import Any

from otel_koji.dialects import units
from otel_koji.dialects.facts import HIDDEN_CALLS, STREAMED, Counts, Facts, amount
from otel_koji.dialects.reconcile import normalise
from otel_koji.spans.values import clean_text, json_text

_USAGE = re.compile(r'"(?:usage(?:_metadata|Metadata)?|token_usage|tokenUsage)": ?(?=\{)')
# A framework's own ids stand beside the provider's, which has a prefix or a key of its own.
_RESPONSE_ID = re.compile(
    r'"(?:id": ?"(?=chatcmpl-|cmpl-|resp_|msg_|gen-)|response(?:_id|Id)": ?")([\w-]{1,200})"'
)
_LEADING_ID = re.compile(r'\{\s*"id": ?"([\w-]{8,200})"')
_MODEL = re.compile(r'"model(?:_name|_version|Version)?": ?"([^"\\]{1,256})"')
_FINISH = re.compile(r'"(?:finish_reason|finishReason|stop_reason|stopReason)": ?"([\w-]{1,64})"')
_TIER = re.compile(r'"(?:service_tier|serviceTier)": ?"(\w{1,32})"|"speed": ?"(fast)"')
_SERVER_TOOLS = {"web_search_call": units.SEARCHES, "file_search_call": "storage_searches"}
_SERVER_TOOL = re.compile(r'"type": ?"(web_search_call|file_search_call)"')
_GROUNDED = re.compile(r'"(?:web_search_queries|webSearchQueries)": ?(?=\[\s*")')
_MORE_REQUESTS = re.compile(r'"automatic_function_calling_history": ?\[\s*\{')
_PRINTED = re.compile(r'"?[A-Z]\w+\(')
_PRINTED_USAGE = re.compile(r"usage=\w*Usage\(([\w=, ]{1,500})[)(](?:,\\n    id='([\w-]{1,200})')?")
_PRINTED_ENDING = re.compile(r"finish_reason='(\w{1,64})'")
# Without one of these, a reply has nothing to add to an input and an output count.
_SIGNS = ("ache", "etails", 'ier"', "hought", "earch", '"cost"', "_history", "_geo")
_MAX_USAGE_OBJECTS = 8
_CHUNK_HEAD = 1000  # a stream's first chunk says what it is within this many characters

_decode = json.JSONDecoder().raw_decode


def read_reply(reply: Any, facts: Facts, *, is_counted: bool, wants_model: bool) -> Counts | None:
    """Fill in what `facts` lacks from the reply, and return the reply's normalised counts."""
    if type(reply) is not str:
        reply = json_text(reply) if isinstance(reply, dict | list) else ""
    if not reply.startswith(("{", "[")):
        # A printed object has no stable form, so it is only the last resort.
        return _printed_counts(reply, facts) if not is_counted and _PRINTED.match(reply) else None
    is_raw = "sage" in reply and _USAGE.search(reply) is not None
    if facts.response_id is None:
        # In a model's structured answer, a leading "id" is the user's own field.
        match = _RESPONSE_ID.search(reply) or (_LEADING_ID.match(reply) if is_raw else None)
        facts.response_id = match[1] if match else None
    if not is_raw:
        return None
    if reply.find("completion.chunk", 0, _CHUNK_HEAD) > 0:
        facts.mode = facts.mode or STREAMED
    if wants_model and (match := _MODEL.search(reply)):
        facts.request_model, facts.model = facts.request_model or facts.model, match[1]
    if facts.finish_reason is None and "eason" in reply and (reasons := _FINISH.findall(reply)):
        facts.finish_reason = next((r for r in reasons if "tool" in r.lower()), reasons[0])
    if is_counted and not any(map(reply.__contains__, _SIGNS)):
        return None
    if tiers := _TIER.findall(reply):
        facts.service_tier = max(speed for _, speed in tiers) or tiers[0][0]
    if "_history" in reply and _MORE_REQUESTS.search(reply):
        facts.doubt(HIDDEN_CALLS)
    starts = [match.end() for match in _USAGE.finditer(reply)][-_MAX_USAGE_OBJECTS:]
    counts = fullest([read_usage(_value_at(reply, start), facts) for start in starts])
    if counts and "earch" in reply:
        counts = _server_tools(reply, facts) | counts
    return counts


def read_usage(usage: Any, facts: Facts) -> Counts | None:
    """Return a usage object's counts, normalised by the rules of the provider whose keys it has."""
    usage = units.parse_structure(usage)
    if not isinstance(usage, dict) or not (counts := units.counts_in(usage)):
        return None
    if units.TOTAL not in counts and not usage.keys().isdisjoint(_THOUGHTS):
        counts[units.OUTPUT] = counts.get(units.OUTPUT, 0) + counts.get(units.REASONING, 0)
    # With Anthropic's or Bedrock's own keys, the input excludes the cache. A framework that adds a
    # total has also added the cache.
    apart = not usage.keys().isdisjoint(_CACHE_APART) and "prompt_tokens" not in usage
    if facts.cost_usd is None:
        facts.cost_usd = amount(usage, "cost")
    if facts.service_tier is None and type(tier := usage.get("service_tier")) is str:
        facts.service_tier = tier[:32]
    if type(region := usage.get("inference_geo")) is str:
        facts.region = region[:32]
    normalise(counts, Facts(model=facts.model), apart and units.TOTAL not in counts)
    return counts


_THOUGHTS = ("thoughtsTokenCount", "thoughts_token_count")
_CACHE_APART = (
    *("cache_read_input_tokens", "cache_creation_input_tokens"),
    *("cacheReadInputTokens", "cacheWriteInputTokens"),
)


def fullest(readings: list[Counts | None]) -> Counts | None:
    """Return the largest of several readings of one call's usage, with the details of equal ones.

    A span often has its usage twice, as the provider wrote it and as a framework did.
    """
    found = sorted(filter(None, readings), key=_size)
    if len(found) < 2:
        return found[0] if found else None
    best = dict(found[-1])
    for counts in found[:-1]:
        if _size(counts) == _size(best):
            best |= {unit: max(count, best.get(unit, 0)) for unit, count in counts.items()}
    return best


def _size(counts: Counts) -> float:
    return counts.get(units.INPUT, 0) + counts.get(units.OUTPUT, 0)


def _value_at(reply: str, start: int) -> Any:
    try:
        return _decode(reply, start)[0]
    except (ValueError, RecursionError):
        return None  # cut short by a limit on length


def _server_tools(reply: str, facts: Facts) -> Counts:
    """Count the searches that OpenAI and Gemini bill for and leave out of the usage."""
    counts: Counts = {}
    for tool in _SERVER_TOOL.findall(reply):
        counts[_SERVER_TOOLS[tool]] = counts.get(_SERVER_TOOLS[tool], 0) + 1
    if match := _GROUNDED.search(reply):
        by_prompt = "gemini-2" in (facts.model or "")  # later models bill for each query
        counts[units.SEARCHES] = 1 if by_prompt else len(_value_at(reply, match.end()) or ())
    return counts


def _printed_counts(reply: str, facts: Facts) -> Counts | None:
    if not (found := _PRINTED_USAGE.findall(reply)):
        return None
    fields, response_id = found[-1]
    if ending := _PRINTED_ENDING.findall(reply):
        facts.finish_reason = facts.finish_reason or ending[-1]
    facts.response_id = facts.response_id or clean_text(response_id) or None
    return read_usage(dict(re.findall(r"(\w+)=(\d+)", fields)), facts)
