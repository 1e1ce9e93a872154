"""The choices that shape rows, shared by the library, `convert` and the collector."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from otel_koji.config_file import read_table
from otel_koji.dialects.labels import label_keys
from otel_koji.enrich.cost import Prices
from otel_koji.enrich.pii import Detector
from otel_koji.errors import BadInput

Made = TypeVar("Made")

CONTENT_MODES = ("keep", "redact", "drop")
_MAX_NAMES, _MAX_NAME = 32, 256
_SWITCH = {"": False, "0": False, "false": False, "no": False, "1": True, "true": True, "yes": True}


@dataclass(frozen=True)
class Settings:
    prices: Prices = field(default_factory=Prices)
    detector: Detector = field(default_factory=Detector)
    content: str = "keep"
    capture: str | None = None  # a directory or s3:// URL for raw prompts and responses
    long_ids: bool = False
    all_traces: bool = False  # also make runs of traces with no stage and no AI span
    labels: tuple[str, ...] = ()  # attributes or metadata keys that become labels
    run_at: tuple[str, ...] = ()  # names of spans that each begin a run
    stage_keys: tuple[str, ...] = ()  # attributes whose values name the stages
    # Which of "content", "pii_patterns" and the last three were given. A store supplies the rest.
    asked: frozenset[str] = frozenset()
    governs: bool = False  # True for a collector, whose store saves those five for other writers

    @classmethod
    def load(
        cls,
        *,
        prices: str | Path | None = None,
        pii_patterns: str | Path | Mapping[str, str] | None = None,
        content: str | None = None,
        capture: str | Path | None = None,
        long_ids: bool | None = None,
        all_traces: bool | None = None,
        labels: Iterable[str] | None = None,
        run_at: Iterable[str] | None = None,
        stage_keys: Iterable[str] | None = None,
    ) -> "Settings":
        """Check and load settings; each one that is None comes from its OTEL_KOJI_* variable."""
        prices = prices or variable("PRICES")
        pii_patterns = pii_patterns or variable("PII_PATTERNS") or pii_patterns
        content = content or variable("CONTENT")
        labels, run_at = labels or _listed("LABEL"), run_at or _listed("RUN_AT")
        stage_keys = stage_keys or _listed("STAGE_KEY")
        given = {"content": content, "pii_patterns": pii_patterns, "labels": labels}
        given |= {"run_at": run_at, "stage_keys": stage_keys}
        asked = frozenset(name for name, value in given.items() if value not in (None, ""))
        content = content or "keep"
        capture = capture or variable("CAPTURE")
        if content not in CONTENT_MODES:
            raise BadInput(f"content must be keep, redact or drop, not {content!r}")
        if isinstance(pii_patterns, str | Path):
            detector = _from_file(Detector, pii_patterns) if pii_patterns else Detector()
        else:
            detector = Detector(pii_patterns)
        return cls(
            prices=_from_file(Prices, prices) if prices else Prices(),
            detector=detector,
            content=content,
            capture=str(capture) if capture else None,
            long_ids=switch("LONG_IDS") if long_ids is None else long_ids,
            all_traces=switch("ALL_TRACES") if all_traces is None else all_traces,
            labels=label_keys(labels or ()),
            run_at=names_for("--run-at", run_at or ()),
            stage_keys=names_for("--stage-key", stage_keys or ()),
            asked=asked,
        )


def names_for(flag: str, names: Iterable[str]) -> tuple[str, ...]:
    """Check the names given to a flag, and return each once, in their order."""
    listed = [names] if isinstance(names, str) else names
    chosen = tuple(dict.fromkeys(filter(None, map(str.strip, listed))))
    if len(chosen) > _MAX_NAMES or any(len(name) > _MAX_NAME for name in chosen):
        raise BadInput(f"give {flag} at most {_MAX_NAMES} names of at most {_MAX_NAME} characters")
    return chosen


def _listed(name: str) -> list[str] | None:
    return names.split(",") if (names := variable(name)) else None


def _from_file(make: Callable[[dict[str, Any]], Made], path: str | Path) -> Made:
    table = read_table(Path(path))
    try:
        return make(table)
    except BadInput as error:
        raise BadInput(f"{path}: {error}") from None


def variable(name: str) -> str | None:
    return os.environ.get(f"OTEL_KOJI_{name}", "").strip() or None


def switch(name: str) -> bool:
    value = (variable(name) or "").lower()
    if value not in _SWITCH:
        raise BadInput(f"OTEL_KOJI_{name} must be true or false, not {value!r}")
    return _SWITCH[value]
