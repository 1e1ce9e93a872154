"""A model call, reduced to what its cost was made of. It holds no span."""

from typing import Literal, NamedTuple

from msgspec import Struct

from otel_koji_collector.savings.cache_rules import CacheRules
from otel_koji_collector.savings.texts import Text

SourceKind = Literal[
    "system",
    "user",
    "assistant",
    "media",
    "tool_definitions",
    "tool_result",
    "retrieved",
    "output",
    "reasoning",
    "unknown",
]
SourceKey = tuple[SourceKind, str | None]
UNKNOWN: SourceKey = ("unknown", None)

# The size to which the advice cuts a tool's result. It leaves room for about two pages of text.
RESULT_CAP = 1000


class RunId(NamedTuple):
    run_id: str
    trace_id: str
    # Prompts are compared only within one of these, so no evidence comes from another's runs.
    owner: tuple[str, str, str | None]  # the tenant, the app and the agent


class Part(Struct, eq=False, gc=False):
    """A stretch of a prompt that has one source. The calls of a loop share their parts."""

    kind: SourceKind
    name: str | None  # of the tool or the retrieval stage
    tokens: float
    text: Text | None = None
    count: int = 1  # above 1 where the old parts of a long loop were merged
    key: int = 0  # equal for parts that are known to be the same

    def __post_init__(self) -> None:
        self.key = id(self) if self.text is None else self.text.key

    @property
    def source(self) -> SourceKey:
        return self.kind, None if self.kind == "tool_definitions" else self.name


class Rates(NamedTuple):
    """US dollars a token, as this call paid them."""

    input: float
    output: float
    read: float
    write: float
    default_write: float  # at the cache's default lifetime


class Overlap(Struct, gc=False):
    """What a prompt has in common with an earlier one, in tokens."""

    other: "Turn"
    pause: float  # seconds from the start of that call to the start of this one
    prefix: float  # the two begin with this much of the same text
    stable: float  # they would, if what changes came last
    is_history: bool  # the earlier call is of the same conversation
    is_hidden: bool = False  # only the cache counts show that the prefix changed


class Turn(Struct, eq=False, kw_only=True):
    """One call to a chat model that reported its tokens."""

    run: RunId
    span_id: str
    stage: str
    model: str
    start: float  # in seconds since 1970
    end: float
    answering: float  # when its answer began, from which time others can read what it cached
    prompt: int
    completion: int
    reasoning: int
    read: int
    written: int
    has_long_lifetime: bool
    reports_cache: bool  # a count that is left out means 0
    states_cache: bool  # it has a count, be it 0
    rules: CacheRules | None
    parts: tuple[Part, ...] = ()  # in the order in which the provider reads them
    opening: int = 0  # how many parts come before the first answer or tool result
    previous: "Turn | None" = None  # the call that it continues, within its run
    has_text: bool = False  # if not, its parts come from counts alone
    is_cut: bool = False  # some of its text was not recorded
    request_key: int | None = None  # equal for equal requests; None where that cannot be known
    answer_key: int | None = None
    # Set by `pricing`.
    cost: float = 0
    rates: Rates | None = None
    # Set by `overlaps`.
    overlaps: list[Overlap] = []
    shared: float = 0  # the prefix that other conversations have too
    shared_if_stable: float = 0

    @property
    def is_masked(self) -> bool:
        return any(part.text and part.text.is_masked for part in self.parts)

    @property
    def first_unseen(self) -> float:
        """The position of the first part that is masked or was not recorded."""
        position = 0.0
        for part in self.parts:
            is_unseen = part.text is None or part.text.is_masked or part.kind == "unknown"
            if is_unseen and part.tokens:
                break
            position += part.tokens
        return position

    def tokens_by_source(self) -> dict[SourceKey, float]:
        tokens: dict[SourceKey, float] = {}
        for part in self.parts:
            source = part.source
            tokens[source] = tokens.get(source, 0) + part.tokens
        return tokens
