"""What the producers of some traces fail to report, and the setting that would fix each lack."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from otel_koji import attributes as koji
from otel_koji.dialects import read_content, read_facts
from otel_koji.dialects.facts import (
    CACHE_UNREPORTED,
    HIDDEN_CALLS,
    PLUMBING,
    UNTRACED_CALL,
    Facts,
)
from otel_koji.dialects.model_names import is_language_model
from otel_koji.dialects.producers import producer_of
from otel_koji.formats import Row
from otel_koji.runs.doubts import DOUBTS, NO_USAGE, about_money
from otel_koji.runs.duplicates import SeenCalls
from otel_koji.runs.model import Call, Caller, Run
from otel_koji.runs.names import general_name
from otel_koji.runs.tree import has_failed_root
from otel_koji.spans.record import Span
from otel_koji.store import Store
from otel_koji.store.queries.recent_traces import recent_traces
from otel_koji_collector.diagnosis.samplers import Samplers
from otel_koji_collector.diagnosis.suggestions import MEANINGS, Suggestion, suggestions_for

_MAX_GROUPS = 200  # of producers, and of each kind of name; more are counted together
_OTHERS = "(others)"
_SHOWN_NAMES = 5
_TRACES_TO_EXPLAIN = 200
_COUNTS = (
    *("traces", "spans", "runs", "runs_in_doubt", "runs_without_session_or_user"),
    "calls_in_two_runs",
)
_USAGE_DOUBTS = (NO_USAGE, CACHE_UNREPORTED, HIDDEN_CALLS)
_LACKS = {
    "text": (
        "No prompt or answer is recorded.",
        "Turn on the instrumentation's content capture, unless --content drop removed it.",
    ),
    "finish_reason": ("No finish reason is recorded, so a cut-off answer is not seen.", ""),
    "response_id": (
        "No response id is recorded, so only counts and times can match two records of a call.",
        "",
    ),
}
_NO_RUN = {
    "only_http": (
        "They reach a model's API, but only as HTTP requests.",
        "Add the instrumentor of the model's client library.",
    ),
    "only_logs": (
        "They hold GenAI log records or scores, but none of the spans that those name.",
        "Send traces here too: set OTEL_EXPORTER_OTLP_TRACES_ENDPOINT, or give the span files.",
    ),
    "names_a_model": (
        "They name a language model or have token counts, but nothing in them reads as a call.",
        "If they do call a model, add the instrumentor of its client library.",
    ),
    "failed_early": (
        "They failed with no stage and no AI span. If they are requests of your pipeline, its "
        "failure rate and its errors leave them out.",
        "Open pipeline() at the start of the request, or pass --all-traces.",
    ),
    "no_ai_span": (
        "They have no stage, and no span of a model call, agent, chain or tool.",
        "Instrument the model's client, or mark stages with pipeline(). --all-traces makes runs "
        "of them as they are.",
    ),
}
# Traces that made no run for these reasons may have had calls, which no figure counts.
LOST_EVIDENCE = ("only_http", "only_logs", "names_a_model")
_QUICKEST_CALL_NS = 10_000_000


@dataclass
class _Seen:
    versions: set[str] = field(default_factory=set)
    spans: int = 0
    calls: int = 0
    lacks: Counter[str] = field(default_factory=Counter)


class Diagnosis:
    """Give it each trace, then ask for the report. Its memory does not grow with their number."""

    def __init__(self) -> None:
        self._totals: Counter[str] = Counter()
        self._usd: dict[str, float] = {}
        self._producers: dict[str, _Seen] = {}
        self._doubts: Counter[str] = Counter()
        self._examples: dict[str, str] = {}
        self._unpriced: Counter[str] = Counter()
        self._no_run: dict[str, Counter[str]] = {}
        self._suggestions: Counter[Suggestion] = Counter()
        self._calls = SeenCalls()
        self._samplers = Samplers()

    def add(self, spans: Sequence[Span], runs: Sequence[Run]) -> None:
        recorded = [span for span in spans if _is_recorded(span)]
        self._totals.update(traces=1, spans=len(recorded), runs=len(runs))
        for span in recorded:
            seen = self._seen(span)
            seen.spans += 1
            if span.origin.scope_version and len(seen.versions) < _SHOWN_NAMES:
                seen.versions.add(span.origin.scope_version[:40])
        self._samplers.add(recorded)
        for run in runs:
            self._add_run(run)
        # The log records of a session make no run where spans record the same calls.
        if not runs and (recorded or any(map(_needs_a_span, spans))):
            first = min(recorded or spans, key=lambda span: (bool(span.parent_id), span.start_ns))
            _count(self._no_run.setdefault(_why_no_run(recorded), Counter()), first.name)

    def report(self) -> Row:
        by_size = sorted(self._producers.items(), key=lambda p: (-p[1].calls, -p[1].spans, p[0]))
        return {name: self._totals[name] for name in _COUNTS} | {
            "cost_usd": round(self._usd.get("all", 0), 9),
            "cost_in_doubt_usd": round(self._usd.get("doubted", 0), 9),
            "producers": [_producer_row(scope, seen) for scope, seen in by_size],
            "doubts": [self._doubt_row(code, runs) for code, runs in self._doubts.most_common()],
            "unpriced_models": [name for name, _ in self._unpriced.most_common()],
            "sampled_services": self._samplers.report(),
            "suggestions": [
                {"flag": flag, "value": value, "runs": runs, "meaning": MEANINGS[flag]}
                for (flag, value), runs in self._suggestions.most_common(_SHOWN_NAMES)
            ],
            "traces_without_a_run": [
                {
                    "code": code,
                    "traces": names.total(),
                    "names": [name for name, _ in names.most_common(_SHOWN_NAMES)],
                    "meaning": _NO_RUN[code][0],
                    "remedy": _NO_RUN[code][1],
                }
                for code, names in sorted(self._no_run.items(), key=lambda p: -p[1].total())
            ],
        }

    def _add_run(self, run: Run) -> None:
        self._totals["runs_in_doubt"] += bool(run.doubts)
        self._totals["runs_without_session_or_user"] += not (run.session_id or run.user_id)
        duplicates = self._calls.add(run)
        self._totals["calls_in_two_runs"] += len(duplicates)
        usd = (run.totals.cost_usd or 0) - sum(call.cost_usd or 0 for call in duplicates)
        for key in ("all", *run.doubts, *["doubted"] * about_money(run.doubts)):
            self._usd[key] = self._usd.get(key, 0) + usd
        for suggestion in suggestions_for(run):
            if suggestion in self._suggestions or len(self._suggestions) < _MAX_GROUPS:
                self._suggestions[suggestion] += 1
        self._doubts.update(run.doubts)
        for code in run.doubts:
            self._examples.setdefault(code, run.trace_id)
        for model in run.totals.unpriced_models:
            _count(self._unpriced, model, as_it_is=True)
        for call in run.calls:
            seen = self._seen(call.span)
            seen.calls += 1
            seen.lacks.update(_lacks_of(call))

    def _doubt_row(self, code: str, runs: int) -> Row:
        doubt = DOUBTS[code]
        return {
            "code": code,
            "runs": runs,
            "cost_usd": round(self._usd[code], 9) if doubt.about_money else None,
            "example": self._examples[code],
            "meaning": doubt.meaning,
            "remedy": doubt.remedy,
        }

    def _seen(self, span: Span) -> _Seen:
        scope = span.origin.scope_name[:200]
        if scope not in self._producers and len(self._producers) >= _MAX_GROUPS:
            scope = _OTHERS
        return self._producers.get(scope) or self._producers.setdefault(scope, _Seen())


def examine_store(store: Store, caller: Caller | None, limit: int) -> Row:
    """The report on a store's newest traces."""
    diagnosis = Diagnosis()
    for trace in recent_traces(store.database, store.settings, caller, limit):
        diagnosis.add(trace.spans, list(trace.runs.values()))
    return diagnosis.report()


def why_no_run(store: Store, caller: Caller | None) -> list[Row]:
    """For a dashboard with nothing to show: its newest traces that made no run, by reason."""
    reasons: list[Row] = examine_store(store, caller, _TRACES_TO_EXPLAIN)["traces_without_a_run"]
    return reasons


def _is_recorded(span: Span) -> bool:
    return koji.LOG not in span.attributes and koji.SCORE_TARGET not in span.attributes


def _needs_a_span(span: Span) -> bool:
    """Whether it is a GenAI event or a score, which means nothing without its span."""
    return span.attributes.get(koji.LOG, True) is True and koji.PROMPT_ID not in span.attributes


def _count(names: Counter[str], name: str, as_it_is: bool = False) -> None:
    name = name[:100] if as_it_is else general_name(name[:100])
    names[name if name in names or len(names) < _MAX_GROUPS else _OTHERS] += 1


def _why_no_run(recorded: Sequence[Span]) -> str:
    if not recorded:
        return "only_logs"
    read = [(span, read_facts(span)) for span in recorded]
    if any(f.role == PLUMBING and UNTRACED_CALL in (f.doubts or ()) for _, f in read):
        return "only_http"
    if has_failed_root(recorded):
        return "failed_early"
    return "names_a_model" if any(_may_have_called(*pair) for pair in read) else "no_ai_span"


def _may_have_called(span: Span, facts: Facts) -> bool:
    if facts.role == PLUMBING or producer_of(span.origin.scope_name).traces_internals:
        return False
    is_suspect = bool(facts.unread) or is_language_model(facts.model or "")
    return is_suspect and span.end_ns - span.start_ns >= _QUICKEST_CALL_NS


def _lacks_of(call: Call) -> list[str]:
    lacks = list(call.doubts)
    if call.failed or call.is_embedding:
        return lacks
    content = read_content(*call.spans)
    if not (content.prompt or content.response):
        lacks.append("text")
    lacks += [name for name in ("finish_reason", "response_id") if not getattr(call.facts, name)]
    return lacks


def _producer_row(scope: str, seen: _Seen) -> Row:
    producer = producer_of(scope)
    lacks = []
    for code, calls in sorted(seen.lacks.items(), key=lambda p: (p[0] not in DOUBTS, p[0])):
        meaning, remedy = DOUBTS[code][:2] if code in DOUBTS else _LACKS[code]
        own = producer.for_usage if code in _USAGE_DOUBTS else ""
        own = producer.for_text if code == "text" else own
        remedy = f"{own[0].upper()}{own[1:]}." if own else remedy
        lacks.append({"code": code, "calls": calls, "meaning": meaning, "remedy": remedy or None})
    return {
        "scope": scope,
        "name": producer.name or None,
        "versions": sorted(seen.versions),
        "spans": seen.spans,
        "calls": seen.calls,
        "lacks": lacks,
    }
