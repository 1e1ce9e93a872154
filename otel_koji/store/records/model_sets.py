"""A run's models as one short text, which the indexes hold and the model filter reads."""

import hashlib

import msgspec

from otel_koji.enrich.cost import DATE_SUFFIX
from otel_koji.runs.model import Run
from otel_koji.spans.values import dump_json

_MAX_MODELS = 64
_MAX_BYTES = 1000
# Postgres refuses an index entry over 2,704 bytes. This is what its numbers and headers leave.
_ENTRY_BYTES = 2560
_DIGEST_LENGTH = 12


def model_set(run: Run, tenant: str, app: str) -> str:
    """Return the models asked for or answering. The longest become digests until the text fits."""
    models = {name for call in run.calls for name in (call.facts.model, call.facts.request_model)}
    names = sorted(filter(None, models.union(run.totals.models)))[:_MAX_MODELS]
    beside = f"{tenant}{app}{run.agent_id or ''}{run.version or ''}"
    room = min(_MAX_BYTES, _ENTRY_BYTES - len(beside.encode()))
    while len(encoded := dump_json(names)) > room and names:
        longest = max(names, key=lambda name: len(name.encode()))
        place, shorter = names.index(longest), _shortened(longest)
        names[place : place + 1] = [shorter] if len(shorter) < len(longest.encode()) else []
    return encoded.decode()


def sets_with(model: str, sets: list[str]) -> list[str]:
    """Return the sets that hold a model, given with its provider or without its date."""
    wanted = {model, model.partition("/")[2]}
    wanted |= set(map(_shortened, wanted))
    return [
        found
        for found in sets
        if any({name, DATE_SUFFIX.sub("", name)} & wanted for name in msgspec.json.decode(found))
    ]


def _shortened(name: str) -> str:
    undated = DATE_SUFFIX.sub("", name)
    digest = hashlib.sha256(undated.encode(errors="replace")).hexdigest()[:_DIGEST_LENGTH]
    return f"#{digest}{name[len(undated) :]}"
