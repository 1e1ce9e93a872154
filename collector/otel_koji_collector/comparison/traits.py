"""The facts about a run that a change may be confined to, such as its version or its region."""

import re
from functools import lru_cache
from typing import Any

from otel_koji.runs.model import Run
from otel_koji.runs.names import general_name

Trait = tuple[str, str]  # a key and its value

VERSION, NAME, MODEL, USER = "version", "name", "model", "user_id"

_MAX_ATTRIBUTES = 64  # of the root, and again of the resource
_MAX_LENGTH = 128  # a longer value is text, and not the name of a group
# Attributes that runs are not grouped by: a run's outcome, which would explain every failure by
# itself; its text; and the id of a conversation, whose later turns are always longer.
_NO_TRAIT = re.compile(
    r"^(koji|openinference|llm|gen_ai\.(usage|response)|telemetry)\."
    r"|(^|[._-])(status|error|exception|outcome|result|success|failed|finish|usage|tokens?|cost"
    r"|duration|latency|size|length|count|retry|retries|inputs?|outputs?|messages?|content|text"
    r"|query|question|answer|completion|session|conversation|thread|password|secret"
    r"|authorization|cookie|api_?key)($|[._-])|(^|\.)prompts?($|\.\d)",
    re.IGNORECASE,
)


def traits_of(run: Run) -> tuple[Trait, ...]:
    """List a run's traits. Where two pick out the same runs, the earlier one is reported."""
    span = run.nodes[0].span
    traits = [(VERSION, run.version), (NAME, general_name(run.name))]
    traits += [(MODEL, model) for model in sorted({c.facts.model or "" for c in run.calls})]
    traits += run.labels.items()
    attributes = [
        (key, _spelled(value))
        for held in (span.origin.resource, span.attributes)
        for key, value in [pair for pair in held.items() if _is_trait(pair[0])][:_MAX_ATTRIBUTES]
    ]
    # A region says more than the host or process that happens to be the only one in it.
    attributes.sort(key=lambda trait: "region" not in trait[0])
    traits += [trait for trait in attributes if trait[1] != run.user_id]
    traits.append((USER, run.user_id))
    return tuple(dict.fromkeys(_shared((key, value)) for key, value in traits if value))


@lru_cache(maxsize=4096)
def _is_trait(key: str) -> bool:
    return len(key) <= _MAX_LENGTH and not _NO_TRAIT.search(key)


def _spelled(value: Any) -> str | None:
    if isinstance(value, bool | int):
        return str(value).lower()
    return value if isinstance(value, str) and len(value) <= _MAX_LENGTH else None


@lru_cache(maxsize=4096)
def _shared(trait: Trait) -> Trait:
    """Return one object for equal traits. Most runs have the same ones, and many are kept."""
    return trait
