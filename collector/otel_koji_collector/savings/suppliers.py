"""The tools and retrievers of a run, whose results its prompts may hold."""

import re
from bisect import bisect_left, bisect_right
from functools import cached_property
from typing import Any

from otel_koji.dialects import read_content
from otel_koji.dialects.facts import RERANKER, RETRIEVER, TOOL
from otel_koji.runs.inference import step_name
from otel_koji.runs.model import Node, Run
from otel_koji.runs.names import general_name
from otel_koji.spans.values import parse_json
from otel_koji_collector.savings.model import SourceKind

# Clocks and rounding may put a tool's end just after the start of the call that follows it.
_SLACK_NS = 2_000_000
_DOCUMENT = re.compile(r"(?:retrieval\.documents|reranker\.output_documents)\.\d+\..*content")
_SHORTEST_PASSAGE = 20  # a shorter text could be in a prompt by chance
_RECENT = 64  # older results are not looked for, so that the time stays linear
_MAX_DEPTH, _MAX_PASSAGES = 5, 200


class Supplier:
    """One execution of a tool or a retriever."""

    def __init__(self, node: Node, inside: Node | None) -> None:
        self.node = node
        self.inside = inside  # the tool within which it ran, as in a sub-agent
        self.start_ns, self.end_ns = node.span.interval_ns
        self.kind: SourceKind = "tool_result" if node.facts.kind == TOOL else "retrieved"
        name = step_name(node)[:200]
        if self.kind == "retrieved":
            name = general_name(node.stage.name if node.stage else name)
        self.name = name

    @cached_property
    def output(self) -> str:
        return read_content(self.node.span).output or ""

    @cached_property
    def passages(self) -> list[str]:
        """The texts to look for in a prompt: the whole result first, then its pieces."""
        attributes = self.node.span.attributes
        found = [value for key, value in attributes.items() if _DOCUMENT.fullmatch(key)]
        if not found:
            found = [self.output]
            _collect_strings(parse_json(self.output), found, 0)
            _collect_strings(parse_json(attributes.get("gen_ai.retrieval.documents")), found, 0)
        texts = (text.strip() for text in found if type(text) is str)
        return [text for text in texts if len(text) >= _SHORTEST_PASSAGE][:_MAX_PASSAGES]


class Suppliers:
    def __init__(self, run: Run) -> None:
        self._inside: dict[Node, Node | None] = {}
        self._by_scope: dict[Node | None, list[Supplier]] = {}
        self.tool_names: set[str] = set()
        for node in run.nodes:
            parent = node.parent
            inside = parent if parent and _supplies(parent) else parent and self._inside.get(parent)
            self._inside[node] = inside
            if _supplies(node):
                supplier = Supplier(node, inside)
                self._by_scope.setdefault(inside, []).append(supplier)
                if supplier.kind == "tool_result":
                    self.tool_names.add(supplier.name)
        for suppliers in self._by_scope.values():
            suppliers.sort(key=_end)

    def scope_of(self, node: Node) -> Node | None:
        """Return the tool within which a span ran, if any."""
        return self._inside.get(node)

    def before(self, node: Node, since_ns: int = 0) -> list[Supplier]:
        """Return those that ended before a call began, in order of their ends."""
        suppliers = self._by_scope.get(self.scope_of(node), [])
        start = node.span.interval_ns[0]
        last = bisect_right(suppliers, start + _SLACK_NS, key=_end)
        first = max(bisect_left(suppliers, since_ns, key=_end), last - _RECENT)
        return [each for each in suppliers[first:last] if since_ns <= each.start_ns <= start]


def _supplies(node: Node) -> bool:
    return node.facts.kind in (TOOL, RETRIEVER, RERANKER) and node.call is None


def _end(supplier: Supplier) -> int:
    return supplier.end_ns


def _collect_strings(value: Any, found: list[Any], depth: int) -> None:
    if type(value) is str:
        found.append(value)
    elif isinstance(value, dict | list) and depth < _MAX_DEPTH:
        for item in value.values() if isinstance(value, dict) else value:
            _collect_strings(item, found, depth + 1)
