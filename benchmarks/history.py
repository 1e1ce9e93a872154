"""A store with a month of runs, filled once and kept."""

import hashlib
import random
import shutil
import time
from collections.abc import Iterator
from importlib.resources import files
from itertools import accumulate
from pathlib import Path

from openinference.semconv.trace import SpanAttributes as OI

from benchmarks.copied_days import copy_day
from benchmarks.folders import KEPT, scratch
from benchmarks.otlp_load import AGENTS
from benchmarks.report import progress
from otel_koji import attributes as koji
from otel_koji import core
from otel_koji.spans.record import STATUS_ERROR, STATUS_OK, Attributes, Span
from otel_koji.store import open_store

DAYS = 30
COMMON_MODEL, RARE_MODEL = "gpt-4o-mini", "o3-mini"
MODELS = {
    ("openai", COMMON_MODEL): 0.6,
    ("openai", "gpt-4o"): 0.25,
    ("anthropic", "claude-sonnet-4-5"): 0.1499,
    ("openai", RARE_MODEL): 0.0001,
}
OLD_VERSION, NEW_VERSION = "1.0", "1.1"
FAILED_SHARE = 0.02
RUNS_A_USER = 10
CUSTOMERS = 200
WORDS = [f"w{rank}" for rank in range(1, 30_001)]  # used as in prose: by one over their rank

_ERRORS = (
    "upstream returned 503 for request {0:08x}",
    "timed out after {0} ms",
    "the reply to order {0} is not JSON",
)
_WORD_WEIGHTS = list(accumulate(1 / rank for rank in range(1, len(WORDS) + 1)))
_TURNS, _OPEN_SESSIONS = 3, 50

_MS = 1_000_000
_DAY_NS = 86_400_000 * _MS
_RUNS_A_COMMIT = 2_000
_COPIED_FROM = 30_000


def filled_store(runs: int) -> Path:
    """The store's file. It is filled again when the schema or this module changes."""
    scripts = sorted(files("otel_koji.store").joinpath("sql").iterdir(), key=lambda s: s.name)
    recipe = "".join(script.read_text() for script in scripts)
    for module in ("history.py", "copied_days.py"):
        recipe += Path(__file__).with_name(module).read_text()
    path = KEPT / f"history-{runs}-{hashlib.sha256(recipe.encode()).hexdigest()[:12]}.db"
    if not path.exists():
        for stale in KEPT.glob(f"history-{runs}-*"):
            stale.unlink()
        with scratch() as folder:
            fill(str(folder / "koji.db"), runs)
            shutil.move(folder / "koji.db", path)
    return path


def fill(location: str, runs: int) -> None:
    """Through the store's write path. A large one gets its last day so, and copies of that day."""
    days = DAYS if runs < _COPIED_FROM else 1
    sent = runs * days // DAYS
    rng, end = random.Random(0), time.time_ns() // _DAY_NS * _DAY_NS
    starts = (end - days * _DAY_NS + days * _DAY_NS * n // sent for n in range(sent))
    made = [(n, start, days > 1 and n < sent / 2) for n, start in enumerate(starts)]
    with open_store(location) as store:

        def send(some: list[tuple[int, int, bool]]) -> None:
            for done in range(0, len(some), _RUNS_A_COMMIT):
                batch = some[done : done + _RUNS_A_COMMIT]
                spans = [span for run in batch for span in _run(rng, runs, *run)]
                store.add(core.screen(spans, store.settings))
                store.sweep()

        progress(f"filling the store: {sent:,} runs through the write path")
        send(made)
        if days == 1:
            copy_day(store.database, DAYS - 1, runs // RUNS_A_USER, OLD_VERSION)
            send([(n, end - 60_000 * _MS, False) for n in range(sent * DAYS, runs)])


def _user(session: int, runs: int) -> str:
    """Half of the sessions go to every user in turn, and half by one over the user's rank."""
    users = max(runs // RUNS_A_USER, 1)
    chance = session * 0.6180339887498949 % 1
    return f"user-{session // 2 % users}" if session % 2 else f"regular-{int(users**chance)}"


def _run(rng: random.Random, runs: int, number: int, start: int, is_old: bool) -> Iterator[Span]:
    """A root with a question and its answer, two stages and a call; some have a rare stage."""
    trace_id = f"{rng.randbytes(2).hex()}00{rng.randbytes(13).hex()}"  # a copy puts its day there
    root, ingress, extract, call = (rng.randbytes(8).hex() for _ in range(4))
    middle = start + rng.randint(1, 40) * _MS
    end = middle + int(min(rng.lognormvariate(7, 0.7), 50_000) * _MS)
    failed = rng.random() < FAILED_SHARE
    ((provider, model),) = rng.choices(list(MODELS), list(MODELS.values()))

    error = rng.choice(_ERRORS).format(rng.getrandbits(32)) if failed else ""
    session = number // (_TURNS * _OPEN_SESSIONS) * _OPEN_SESSIONS + number % _OPEN_SESSIONS
    words = rng.choices(WORDS, cum_weights=_WORD_WEIGHTS, k=40)

    def span(span_id: str, parent: str, name: str, began: int, attributes: Attributes) -> Span:
        status = STATUS_ERROR if failed else STATUS_OK
        place = trace_id, span_id, parent, name, began, end
        return Span(*place, attributes, status=status, status_message=error)

    usage: Attributes = {
        OI.OPENINFERENCE_SPAN_KIND: "LLM",
        OI.LLM_PROVIDER: provider,
        OI.LLM_MODEL_NAME: model if number % 500 else "in-house",  # which has no price
        OI.LLM_TOKEN_COUNT_PROMPT: rng.randint(300, 3000),
        OI.LLM_TOKEN_COUNT_COMPLETION: 0 if failed else rng.randint(50, 400),
        "llm.finish_reason": "stop" if number % 10_000 != 7 else "length",
    }
    identity: Attributes = {
        koji.PIPELINE_NAME: "invoice",
        koji.AGENT_ID: AGENTS[session % len(AGENTS)],
        koji.AGENT_VERSION: OLD_VERSION if is_old else NEW_VERSION,
        koji.REQUEST_ID: f"req-{number}",
        OI.USER_ID: _user(session, runs),
        OI.SESSION_ID: f"session-{session}",
        koji.LABEL_PREFIX + "customer": f"customer-{int(CUSTOMERS ** rng.random())}",
        OI.INPUT_VALUE: f"Order {number}: {' '.join(words[:12])}?",
        OI.OUTPUT_VALUE: " ".join(words[12:])
        + (" Ask a@example.com." if number % 700 == 0 else ""),
    }
    if number % 100 == 0:
        score: Attributes = {koji.SCORE_TARGET: trace_id, koji.SCORE_VALUE: rng.random()}
        yield Span(trace_id, rng.randbytes(8).hex(), root, "score", end, end, score)
    if number % 1000 == 0:
        validate = rng.randbytes(8).hex()
        yield Span(
            trace_id, validate, root, "validate", start, start + _MS, {koji.STAGE_NAME: "validate"}
        )
    yield Span(trace_id, ingress, root, "ingress", start, middle, {koji.STAGE_NAME: "ingress"})
    yield span(call, extract, "ChatCompletion", middle, usage)
    yield span(extract, root, "extract", middle, {koji.STAGE_NAME: "extract"})
    yield span(root, "", "invoice", start, identity)
