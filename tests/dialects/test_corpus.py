import pytest

from otel_koji.formats import koji, otlp
from otel_koji.spans import otlp_json, otlp_proto
from tests.support import corpus_cases as corpus
from tests.support.envelopes import assert_valid

TOTALS = (
    "llm_calls",
    "prompt_tokens",
    "completion_tokens",
    "cache_read_tokens",
    "cache_write_tokens",
    "embedding_calls",
    "embedding_tokens",
)
SPLIT = "langchain_plus_openai_split_traces"

each_case = pytest.mark.parametrize("case", corpus.CASES)


def totals(runs):
    return {name: sum(getattr(run.totals, name) or 0 for run in runs) for name in TOTALS}


@each_case
@pytest.mark.parametrize("content", ["keep", "redact", "drop"])
def test_a_recording_gives_its_true_totals_status_and_steps(case, content):
    truth = corpus.truth(case)
    runs = corpus.runs_of(corpus.spans(case), content=content)
    main = max(runs, key=lambda run: len(run.nodes))

    assert len(runs) == truth["traces"]
    assert sum(len(run.nodes) for run in runs) == truth["spans"]
    if case == SPLIT:  # each call is in the graph's trace, and again in a trace of its own
        assert totals([run for run in runs if run is not main]) == totals([main])
        runs = [main]
    assert totals(runs) == {name: truth[name] for name in TOTALS}
    assert sorted({model for run in runs for model in run.totals.models}) == truth["models"]
    assert {(run.status, run.incomplete) for run in runs} == {(truth["status"], False)}
    if truth["steps"] is not None:
        assert [stage.name for stage in main.stages] == truth["steps"]
    for run in runs:
        assert_valid(koji.rows(run)[0])
        assert sum(stage.summary.get("llm_calls", 0) for stage in run.stages) == (
            run.totals.llm_calls
        )


@each_case
def test_ids_timestamps_counts_and_hashes_are_not_pii(case):
    assert [run.pii for run in corpus.runs_of(corpus.spans(case)) if run.pii] == []


@each_case
def test_every_served_call_with_usage_has_a_price(case):
    for run in corpus.runs_of(corpus.spans(case)):
        assert run.totals.unpriced_models == ()
        assert all(call.cost_usd > 0 for call in run.calls if call.facts.has_usage)


@each_case
def test_spans_survive_both_otlp_encodings(case):
    spans = sorted(corpus.spans(case), key=lambda span: span.span_id)
    as_proto = otlp_proto.decode(otlp_proto.encode(spans).SerializeToString()).spans
    rows = [row for run in corpus.runs_of(spans) for row in otlp.rows(run)]
    as_json = [span for row in rows for span in otlp_json.read_request(row).spans]

    assert sorted(as_proto, key=lambda span: span.span_id) == spans
    assert sorted(as_json, key=lambda span: span.span_id) == spans
