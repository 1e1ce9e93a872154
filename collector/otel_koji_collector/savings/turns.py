"""Read a run's model calls as turns: what each prompt was made of, and which call it continues."""

import re
from collections.abc import Sequence

from otel_koji.dialects import read_content
from otel_koji.dialects.facts import CACHE_UNREPORTED, Content, Message
from otel_koji.dialects.units import REASONING
from otel_koji.runs.doubts import POSSIBLE_DUPLICATE
from otel_koji.runs.model import Call, Node, Run, run_id
from otel_koji.runs.names import general_name
from otel_koji.runs.places import span_name
from otel_koji_collector.savings import sizes
from otel_koji_collector.savings.cache_rules import rules_for
from otel_koji_collector.savings.definitions import Definitions
from otel_koji_collector.savings.messages import MessageReader, Piece, tool_calls_in
from otel_koji_collector.savings.model import Part, RunId, Turn
from otel_koji_collector.savings.suppliers import Supplier, Suppliers
from otel_koji_collector.savings.texts import SHORTEST_CUT, Text, Texts

KEPT_A_RUN = 48_000  # characters of a run's prompts that are kept to quote from
_CANDIDATES = 16  # how many earlier calls are tried as the one that a call continues
_PARAMETERS = ("llm.invocation_parameters", "gen_ai.request.", "ai.settings.", "gen_ai.output.type")
_STANDING = ("system", "tool_definitions", "unknown")  # no part of a conversation
_NAMED = re.compile(r'"(?:name|toolName)": ?"([^"\\]{1,128})"')
_ENDS_IN_A_TOOL_CALL = re.compile("(?i)tool|function")


class TurnReader:
    """Reads many runs, and shares among them the work on text that they repeat."""

    def __init__(self) -> None:
        self.texts = Texts()
        self.definitions = Definitions()

    def read(self, run: Run, keep: int = KEPT_A_RUN) -> "RunTurns":
        self.texts.may_keep = keep
        return RunTurns(run, self)


class RunTurns:
    """The turns of one run, and the tools that it called."""

    def __init__(self, run: Run, reader: TurnReader) -> None:
        owner = run.caller.tenant, run.caller.app, run.agent_id
        self._id = RunId(run_id(run.otel_trace_id, run.root_id), run.trace_id, owner)
        self._reader = reader
        self._suppliers = Suppliers(run)
        self._messages = MessageReader(reader.texts)
        self._earlier: dict[object, list[tuple[Turn, Call, Node]]] = {}
        self.turns: dict[Call, Turn] = {}
        self.called = set(self._suppliers.tool_names)  # the tools that were called
        self.asks_for_tools = False  # the model did, whatever tools the code runs by itself
        self.hides_tool_calls = False  # some answer may have called a tool that is not in `called`
        nodes = {node.span.span_id: node for node in run.nodes}
        for call in run.calls:
            if call.facts.prompt_tokens and not call.is_embedding:
                node = nodes.get(call.span.span_id, run.nodes[0])
                self.turns[call] = self._turn(call, node)
        self.called |= self._messages.called

    def _turn(self, call: Call, node: Node) -> Turn:
        turn = _counted(call, node, self._id)
        content = Content() if call.is_sum else read_content(*call.spans)
        self._note_answer(turn, call, content)
        pieces, cut = self._pieces(turn, call, node, content)
        earlier = self._earlier.setdefault((turn.model, self._suppliers.scope_of(node)), [])
        recent = [each for each in earlier[-_CANDIDATES:] if each[0].start < turn.start][::-1]
        said = [piece for piece in pieces if piece.kind != "tool_definitions"]
        # An API that keeps the conversation is sent only what is new, such as a tool's result.
        is_partial = turn.is_cut or all(piece.kind == "tool_result" for piece in said)
        parts = self._by_counts(turn, node, recent) if is_partial and not call.is_sum else None
        if parts is None and pieces:
            turn.has_text, turn.is_cut = bool(said), is_partial
            turn.previous = _continued_by(said, [each[0] for each in recent])
            uses_tools = self.asks_for_tools or self._messages.called
            parts = sizes.from_text(turn, pieces, cut, uses_tools=bool(uses_tools))
            turn.is_cut |= any(part.text is None for part in parts)
            if not (turn.is_cut or call.failed or POSSIBLE_DUPLICATE in call.doubts):
                keys = tuple((piece.kind, piece.text.key) for piece in pieces)
                turn.request_key = hash((keys, turn.model, turn.prompt, _parameters(call)))
        turn.parts = tuple(parts or [Part("unknown", None, turn.prompt)])
        later = (n for n, part in enumerate(turn.parts) if not (part.text and part.text.chunks))
        turn.opening = next(later, len(turn.parts))
        earlier.append((turn, call, node))
        return turn

    def _pieces(
        self, turn: Turn, call: Call, node: Node, content: Content
    ) -> tuple[list[Piece], set[Text]]:
        """Return the prompt's pieces, and the texts among them that look cut short."""
        messages = [each for each in content.input_messages if each.text or each.reasoning]
        if not messages and content.input and content.input.lstrip()[:1] not in "[{":
            messages = [Message("user", content.input)]
        texts = self._reader.texts
        pieces = self._messages.read(messages, self._suppliers.before(node) if messages else [])
        tools = [
            Piece("tool_definitions", name, texts.of(definition, is_opening=True))
            for name, definition in self._reader.definitions.of(call.spans)
        ]
        at = 0
        if turn.rules and not turn.rules.tools_first:
            at = next((n for n, piece in enumerate(pieces) if piece.kind != "system"), len(pieces))
        cut = {texts.of(text, is_opening=False) for text in _cut_short(call, messages)}
        cut |= {piece.text for piece in pieces if piece.text.says_it_is_cut}
        return [*pieces[:at], *tools, *pieces[at:]], cut

    def _note_answer(self, turn: Turn, call: Call, content: Content) -> None:
        answer = content.response or ""
        turn.answer_key = hash((answer, turn.completion)) if answer else None
        names = tool_calls_in(answer) or _NAMED.findall(answer)
        self.called.update(names)
        self.asks_for_tools |= bool(tool_calls_in(answer)) or _asks_for_a_tool(call)
        if not names and not self._suppliers.tool_names:
            self.hides_tool_calls |= _asks_for_a_tool(call) or not answer

    def _by_counts(
        self, turn: Turn, node: Node, recent: list[tuple[Turn, Call, Node]]
    ) -> list[Part] | None:
        """Return the parts of a call that continues a loop, judged by counts and times alone."""
        same_stage = [each for each in recent if each[0].stage == turn.stage]
        # Of two agents that run side by side, a call continues the one that is nearer in the tree.
        same_stage.sort(key=lambda each: -_common_ancestor(each[2], node).depth)
        for previous, call, previous_node in same_stage[:1]:
            above = _common_ancestor(previous_node, node)
            since = self._suppliers.before(node, previous_node.span.interval_ns[0])
            ran = [each for each in since if _is_beneath(each, above)]
            is_loop = _asks_for_a_tool(call) or any(each.kind == "tool_result" for each in ran)
            # A provider may count an answer a little differently when it comes back as input.
            answer = (previous.completion - previous.reasoning) / 2
            if is_loop and turn.prompt > previous.prompt + answer:
                turn.previous = previous
                return sizes.from_counts(turn, previous, ran)
        return None


def _counted(call: Call, node: Node, run: RunId) -> Turn:
    facts, (start, end) = call.facts, call.interval_ns
    units, prompt = facts.units or {}, facts.prompt_tokens or 0
    completion, read = facts.completion_tokens or 0, min(facts.cache_read_tokens or 0, prompt)
    first_token_ms = facts.time_to_first_token_ms
    return Turn(
        run=run,
        span_id=call.span.span_id,
        stage=general_name(call.stage_name) if call.stage_name else span_name(node),
        model=facts.model or "",
        start=start / 1e9,
        end=end / 1e9,
        answering=end / 1e9 if first_token_ms is None else start / 1e9 + first_token_ms / 1e3,
        prompt=prompt,
        completion=completion,
        reasoning=min(int(units.get(REASONING, 0)), completion),
        read=read,
        written=min(facts.cache_write_tokens or 0, prompt - read),
        has_long_lifetime=bool(units.get("cache_write_1h_tokens")),
        reports_cache=CACHE_UNREPORTED not in call.doubts,
        states_cache=facts.cache_read_tokens is not None or bool(facts.cache_write_tokens),
        rules=None if call.is_sum else rules_for(facts.model or ""),
        is_cut=all(span.dropped_attributes or span.dropped_events for span in call.spans),
    )


def _continued_by(pieces: Sequence[Piece], recent: Sequence[Turn]) -> Turn | None:
    """Return the call whose conversation these messages repeat the most of."""
    keys = {piece.text.key for piece in pieces}
    best, most = None, 0.0
    for turn in recent:
        said = [p for p in turn.parts if p.text and p.kind not in _STANDING]
        repeated = sum(part.tokens for part in said if part.key in keys)
        whole = sum(part.tokens for part in said)
        if repeated > max(most, whole / 2):
            best, most = turn, repeated
            if repeated == whole:
                break
    return best


def _cut_short(call: Call, messages: Sequence[Message]) -> list[str]:
    """Return the texts that end at a limit on attributes."""
    lengths = [len(value) for value in call.span.attributes.values() if type(value) is str]
    limit = max(lengths, default=0)
    if limit < SHORTEST_CUT or not (lengths.count(limit) > 1 or _is_round(limit)):
        return []
    return [message.text for message in messages if len(message.text) == limit]


def _is_round(length: int) -> bool:
    return length % 100 == 0 or length % 128 == 0 or (length + 1) % 1024 == 0


def _parameters(call: Call) -> str:
    attributes = call.span.attributes
    keys = (key for key in attributes if key.startswith(_PARAMETERS) and not key.endswith("id"))
    return repr([(key, attributes[key]) for key in sorted(keys)])


def _asks_for_a_tool(call: Call) -> bool:
    return _ENDS_IN_A_TOOL_CALL.match(call.facts.finish_reason or "") is not None


def _common_ancestor(first: Node, second: Node) -> Node:
    while first.parent and not first.position <= second.position < first.position + first.size:
        first = first.parent
    return first


def _is_beneath(supplier: Supplier, node: Node) -> bool:
    return not node.parent or node.position <= supplier.node.position < node.position + node.size
