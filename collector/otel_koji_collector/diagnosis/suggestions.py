"""Find the value of `--run-at` or `--stage-key` that would make a run easier to read."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from otel_koji import attributes as koji
from otel_koji.dialects import keys
from otel_koji.dialects.facts import LLM, TOOL
from otel_koji.runs.internals import working_nodes
from otel_koji.runs.model import Node, Run
from otel_koji.runs.names import general_name

RUN_AT, STAGE_KEY = "--run-at", "--stage-key"
MEANINGS = {
    RUN_AT: "Each of these runs holds several requests, such as the messages on one socket, so "
    "their times and costs are lumped together.",
    STAGE_KEY: "Several stages of these runs have one name, and an attribute tells them apart.",
}

_MAX_NODES = 2000  # looked at in one run
# Steps follow one another at once. Requests have a person between them: the pauses average at
# least this, and take at least this part of the time.
_PAUSE_NS, _PAUSE_SHARE = 200_000_000, 0.3
_A_TURN = re.compile(r"(?i)(?<![a-z])(?:turn|message|utterance)(?![a-z])")
_SESSION_NS = 30 * 10**9  # a run of turns this long is a conversation, not an agent's loop
_A_NAME = re.compile(r"[^\W\d_][\w-]{1,30}(?: [\w-]{1,20}){0,3}")
_NOT_A_NAME = re.compile(
    r"(?i)^(?:gen_ai\.(?:request|response|usage|operation)|llm|http|url|db|server|koji|code)\."
    r"|input|output|prompt|content|text|query|status|state|result|kind|type|(?:^|[._])id$"
)


class Suggestion(NamedTuple):
    flag: str
    value: str


def suggestions_for(run: Run) -> Iterator[Suggestion]:
    nodes = run.nodes[:_MAX_NODES]
    if any(koji.STAGE_NAME in node.span.attributes for node in nodes):
        return  # its author has said what the stages are
    if name := _request_name(nodes):
        yield Suggestion(RUN_AT, name)
    elif key := _stage_key([node for node in nodes if node.is_stage]):
        yield Suggestion(STAGE_KEY, key)


def _request_name(nodes: list[Node]) -> str | None:
    """The name of sibling spans that each do model work, with pauses between them."""
    working = working_nodes(nodes)
    groups: dict[tuple[Node, str], list[Node]] = {}
    for node in nodes:
        if node.parent and node in working and node.call is None and node.facts.kind != TOOL:
            groups.setdefault((node.parent, general_name(node.span.name[:200])), []).append(node)
    for (_, name), group in groups.items():
        if len(group) < 2:
            continue
        times = [node.span.interval_ns for node in group]
        whole = times[-1][1] - times[0][0]
        paused = sum(max(later[0] - earlier[1], 0) for earlier, later in pairwise(times))
        is_idle = paused >= _PAUSE_NS * (len(group) - 1) and paused >= _PAUSE_SHARE * whole
        others = (n for n in nodes if n.parent is group[0].parent and n in working)
        is_alone = sum(1 for _ in others) == len(group)  # else the pauses are other steps
        if is_alone and (is_idle or (_A_TURN.search(name) and whole >= _SESSION_NS)):
            return name
    return None


def _stage_key(stages: list[Node]) -> str | None:
    """An attribute of most stages that has more different values than their names have."""
    names = {node.stage.name for node in stages if node.stage}
    if len(names) == len(stages):
        return None
    values: dict[str, set[str]] = {}
    holders: Counter[str] = Counter()
    for node in stages:
        for key, value in node.span.attributes.items():
            if type(value) is str and _A_NAME.fullmatch(value) and general_name(value) == value:
                values.setdefault(key, set()).add(value)
                holders[key] += 1
    is_all_calls = all(node.facts.kind in (LLM, TOOL) for node in stages)
    fitting = [
        (keys.meaning_of(key) == keys.STEP, len(found), key)
        for key, found in values.items()
        if len(key) <= 200
        and holders[key] * 2 > len(stages)
        and len(found) > (1 if is_all_calls else len(names))
        and keys.meaning_of(key) in (None, keys.STEP)
        and not _NOT_A_NAME.search(key)
    ]
    return max(fitting)[2] if fitting else None
