"""Tell a framework's own machinery, and spans that only wait, from the steps of an application."""

import re
from collections.abc import Sequence
from functools import lru_cache

from otel_koji.dialects.facts import AGENT, CHAIN, NODE, PLUMBING
from otel_koji.dialects.producers import producer_of
from otel_koji.runs.model import Node
from otel_koji.runs.names import general_name
from otel_koji.runs.tree import Tree

_MAX_NAME = 256
# An author names a handful of steps. A scope with this many kinds of span that do no model, tool
# or retrieval work is tracing its functions.
_MANY_NAMES = 30
# A hook around the real work, or a function's whole path: package.module.Class.method.
_MACHINERY = re.compile(
    r"Middleware\b|^middleware\b|\.(?:before|after)_(?:agent|model)$|^(?:[a-z_]\w*\.){2,}[A-Z]\w*\.\w+$"
)
_WAITING = re.compile(
    r"(?<![A-Za-z])(?:poll|polling|heartbeat|keep[-_ ]?alive|dequeue|n?ack|disconnect(?:ed)?|ping"
    r"|watch(?:er|dog)?|listen(?:er)?|queue\.get)"
    r"(?![a-z])|(?:Poll|Heartbeat|KeepAlive|Disconnect)(?![a-z])| (?:http|websocket) receive$"
    r"|^(?:B[LR]POP|BZPOP|BLMOVE|XREAD|P?SUBSCRIBE|LISTEN)"  # databases' blocking commands
)


def mark_internals(tree: Tree) -> None:
    """Give the role PLUMBING to the spans that are a framework's and no step of the author's."""
    working = working_nodes(tree.nodes)
    busy_scopes = (
        _scopes_that_trace_functions(tree, working) if len(tree.nodes) > _MANY_NAMES else ()
    )
    for node in tree.nodes:
        facts, span = node.facts, node.span
        if node.call is not None or facts.kind not in (None, CHAIN, AGENT):
            continue
        scope = span.origin.scope_name
        is_unnamed = facts.kind != AGENT and facts.role is None and facts.step is None
        if (is_unnamed and (producer_of(scope).traces_internals or scope in busy_scopes)) or (
            node not in working and not span.failed and _is_machinery(span.name[:_MAX_NAME])
        ):
            facts.role = PLUMBING


def working_nodes(nodes: Sequence[Node]) -> set[Node]:
    """Return the nodes that are, or lie above, a model call, a tool, a retrieval or the like."""
    working: set[Node] = set()
    for node in reversed(nodes):
        if node in working or node.call is not None or node.facts.kind not in (None, CHAIN, AGENT):
            working.update((node, node.parent or node))
    return working


def is_named_as_waiting(node: Node) -> bool:
    """Whether a span's name says that it only waits, as a poll or a heartbeat does."""
    return node.facts.role != NODE and _is_waiting(node.span.name[:_MAX_NAME])


@lru_cache(maxsize=2048)
def _is_waiting(name: str) -> bool:
    return _WAITING.search(name) is not None


@lru_cache(maxsize=2048)
def _is_machinery(name: str) -> bool:
    return _MACHINERY.search(name) is not None


def _scopes_that_trace_functions(tree: Tree, working: set[Node]) -> set[str]:
    names: dict[str, set[str]] = {}
    for node in tree.nodes:
        if node not in working and node.facts.kind is None and node.facts.role is None:
            seen = names.setdefault(node.span.origin.scope_name, set())
            if len(seen) < _MANY_NAMES and node.facts.step is None:
                seen.add(general_name(node.span.name[:_MAX_NAME]))
    return {scope for scope, seen in names.items() if len(seen) >= _MANY_NAMES}
