"""Work out which of a span's attribute names matter.

A shape is a set of attribute names. Spans come in few shapes, so the result is cached.
"""

from collections.abc import Iterable
from types import ModuleType
from typing import NamedTuple

from otel_koji import attributes as koji
from otel_koji.dialects import circumstances, keys, units
from otel_koji.spans.record import Attributes

# The prefixes under which every number is usage, the most trusted first.
_NAMESPACES = (
    "llm.token_count.",
    "ai.usage.",
    "gen_ai.usage.",
    "llm.usage.",
    "gen_ai.aggregated_usage.",
)
_NEVER_READ = (
    *("gen_ai.client.", "llm.request.", "ai.settings.", "ai.request.", "http.", "koji."),
    *("pydantic_ai.", "llm.input_messages.", "llm.output_messages.", "llm.tools."),
    *("gen_ai.prompt.", "gen_ai.completion."),
)
_NEVER_COUNTS = (*_NAMESPACES, "gen_ai.request.")
# Spans with one of these belong to a run, whatever else they have.
_MARKS = frozenset(
    {koji.PIPELINE_NAME, koji.STAGE_NAME, koji.RUN_ID, koji.ENVELOPE, koji.LOG}
    | {koji.ORIGINAL_TRACE_ID}
)
_MAY_BE_AI = frozenset({keys.REPLY, keys.SPAN_KIND, keys.TOOL})
_TRANSPORT = frozenset(
    {"http.method", "http.request.method", "http.url", "url.full", "asgi.event.type"}
    | {"http.status_code", "http.response.status_code", "rpc.system", "rpc.system.name"}
    | {"db.system", "db.system.name", "db.statement", "db.query.text", "messaging.system"}
    | {"messaging.operation", "messaging.operation.name", "messaging.operation.type"}
    | {"messaging.destination", "messaging.destination.name"}
    | {"express.type", "koa.type", "hapi.type", "fastify.type", "nestjs.type", "next.span_type"}
)
_MAX_KEY = 200
_MAX_IRRELEVANT_KEYS = 20_000
_MAX_SHAPES = 512
_MAX_CACHED_KEYS = 100


class Shape(NamedTuple):
    dialects: list[ModuleType]
    counts: list[tuple[str, str]]  # a key and its unit, the best last
    foreign_counts: list[tuple[str, str]]  # the same, outside the known namespaces
    holding: dict[str, list[str]]  # for each meaning in `keys`, the keys that have it
    circumstances: frozenset[str]
    lifted: list[str]
    is_transport: bool
    has_usage_keys: bool  # it may name a model or count tokens
    is_plain: bool  # nothing in it can make a run


class Shapes:
    def __init__(self, dialects: Iterable[ModuleType]) -> None:
        self._dialects = list(dialects)
        markers = (dialect.MARKERS for dialect in self._dialects)
        self._known = _TRANSPORT.union(circumstances.KEYS, _MARKS, *markers)
        self._irrelevant: set[str] = set()
        self._judged: dict[frozenset[str], Shape] = {}

    def of(self, attributes: Attributes) -> Shape:
        names = frozenset(attributes).difference(self._irrelevant)
        if (shape := self._judged.get(names)) is None:
            short = frozenset(key for key in names if len(key) <= _MAX_KEY)
            shape = self._judge(short)
            if len(self._judged) >= _MAX_SHAPES:
                self._judged = {}
            if len(names) == len(short) <= _MAX_CACHED_KEYS:
                self._judged[names] = shape
        return shape

    def _judge(self, names: frozenset[str]) -> Shape:
        ordered = sorted(names, key=lambda key: (len(key), key))
        ranked = [
            (key, unit)
            for namespace in _NAMESPACES
            for key in ordered
            if key.startswith(namespace) and (unit := units.unit_of(key[len(namespace) :]))
        ]
        foreign = []
        holding: dict[str, list[str]] = {}
        for key in ordered:
            if key.startswith(_NEVER_READ):
                continue
            if not key.startswith(_NEVER_COUNTS) and (unit := keys.unit_of(key)):
                foreign.append((key, unit))
            if meaning := keys.meaning_of(key):
                holding.setdefault(meaning, []).append(key)
        dialects = [each for each in self._dialects if not names.isdisjoint(each.MARKERS)]
        lifted = [key for key in ordered if key.startswith(koji.READ_PREFIX)]
        has_usage_keys = bool(
            ranked or foreign or lifted or keys.MODEL in holding or keys.USAGE in holding
        )
        shape = Shape(
            dialects,
            ranked[::-1],
            foreign[::-1],
            holding,
            names & circumstances.KEYS,
            lifted,
            not names.isdisjoint(_TRANSPORT),
            has_usage_keys,
            not (dialects or has_usage_keys or names & _MARKS or holding.keys() & _MAY_BE_AI),
        )
        used = {key for key, _ in ranked + foreign}.union(lifted, *holding.values())
        if len(self._irrelevant) > _MAX_IRRELEVANT_KEYS:
            self._irrelevant = set()
        self._irrelevant.update(names - used - self._known)
        return shape
