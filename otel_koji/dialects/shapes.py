"""Which of a span's attribute names matter. Spans come in few shapes, so each is judged once."""

import re
from collections.abc import Iterable
from types import ModuleType
from typing import NamedTuple

from otel_koji import attributes as koji
from otel_koji.dialects import circumstances, units
from otel_koji.spans.record import Attributes

# Best first. Under these, every number is usage.
_NAMESPACES = (
    "llm.token_count.",
    "ai.usage.",
    "gen_ai.usage.",
    "llm.usage.",
    "gen_ai.aggregated_usage.",
)
_NEVER_USAGE = (
    *("gen_ai.request.", "gen_ai.client.", "llm.request.", "ai.settings.", "ai.request."),
    *(
        "http.",
        "koji.",
        "pydantic_ai.",
        "llm.input_messages.",
        "llm.output_messages.",
        "llm.tools.",
    ),
)
_MODEL = re.compile(r"(?:^|[.:_])model(?:[._]?(?:name|id))?$", re.IGNORECASE)
_PROVIDER = re.compile(r"(?:^|[.:_])(?:provider|vendor)(?:[._]name)?$", re.IGNORECASE)
_TRANSPORT = frozenset(
    {"http.method", "http.request.method", "http.url", "url.full", "asgi.event.type"}
    | {"http.status_code", "http.response.status_code", "rpc.system", "rpc.system.name"}
    | {"db.system", "db.system.name", "db.statement", "db.query.text", "messaging.system"}
    | {"messaging.operation", "messaging.operation.name", "messaging.operation.type"}
    | {"messaging.destination", "messaging.destination.name"}
)
_MAX_KEY = 200
_MAX_DULL_KEYS = 20_000
_MAX_SHAPES = 512
_MAX_CACHED_KEYS = 100


class Shape(NamedTuple):
    dialects: list[ModuleType]
    counts: list[tuple[str, str]]  # a key and its unit, the best last
    foreign_counts: list[tuple[str, str]]  # the same, outside the known namespaces
    usage_objects: list[str]  # keys that may hold a whole usage object
    models: list[str]  # keys that name a model or a provider, for a span of no known dialect
    providers: list[str]
    circumstances: frozenset[str]
    lifted: list[str]
    is_transport: bool


class Shapes:
    def __init__(self, dialects: Iterable[ModuleType]) -> None:
        self._dialects = list(dialects)
        markers = (dialect.MARKERS for dialect in self._dialects)
        self._known = _TRANSPORT.union(circumstances.KEYS, *markers)
        self._dull: set[str] = set()
        self._judged: dict[frozenset[str], Shape] = {}

    def of(self, attributes: Attributes) -> Shape:
        keys = frozenset(attributes).difference(self._dull)
        if (shape := self._judged.get(keys)) is None:
            short = frozenset(key for key in keys if len(key) <= _MAX_KEY)
            shape = self._judge(short)
            if len(self._judged) >= _MAX_SHAPES:
                self._judged = {}
            if len(keys) == len(short) <= _MAX_CACHED_KEYS:
                self._judged[keys] = shape
        return shape

    def _judge(self, keys: frozenset[str]) -> Shape:
        ordered = sorted(keys, key=lambda key: (len(key), key))
        ranked = [
            (key, unit)
            for namespace in _NAMESPACES
            for key in ordered
            if key.startswith(namespace) and (unit := units.unit_of(key[len(namespace) :]))
        ]
        others = [key for key in ordered if not key.startswith(_NEVER_USAGE)]
        foreign = [
            (key, unit)
            for key in others
            if not key.startswith(_NAMESPACES) and (unit := _foreign_unit(key))
        ]
        shape = Shape(
            [dialect for dialect in self._dialects if not keys.isdisjoint(dialect.MARKERS)],
            ranked[::-1],
            foreign[::-1],
            [key for key in others if _may_hold_usage(key)],
            [key for key in others if _MODEL.search(key)],
            [key for key in others if _PROVIDER.search(key)],
            keys & circumstances.KEYS,
            [key for key in ordered if key.startswith(koji.READ_PREFIX)],
            not keys.isdisjoint(_TRANSPORT),
        )
        used = {key for key, _ in ranked + foreign}
        used.update(shape.usage_objects, shape.models, shape.providers, shape.lifted)
        if len(self._dull) > _MAX_DULL_KEYS:
            self._dull = set()
        self._dull.update(keys - used - self._known)
        return shape


def _foreign_unit(key: str) -> str | None:
    """The unit of the longest tail of the key that is understood, as in acme.tokens.input."""
    if not {"token", "tokens"}.intersection(units.words_of(key)):
        return None
    parts = re.split("[.:]", key)
    for start in range(len(parts)):
        unit = units.unit_of(".".join(parts[start:]))
        if unit is None and not start and units.unit_of(parts[-1]):
            continue  # only the namespace had a word to ignore
        if unit != units.UNKNOWN:
            return unit
    return units.UNKNOWN


def _may_hold_usage(key: str) -> bool:
    last = re.split("[.:]", key.removesuffix(".raw"))[-1]
    return "usage" in units.words_of(last)
