import string
import sys
import uuid
from itertools import pairwise
from random import Random

import pytest

from otel_koji.formats import koji
from otel_koji.runs import imported
from otel_koji.runs.names import error_group, general_name
from otel_koji.runs.places import UNTRACED, critical_path, places, stage_paths
from otel_koji.spans.record import OPEN
from tests.support.corpus_cases import runs_of
from tests.support.span_trees import llm, run_of, span, stage, trace

QUERY = {"db.system": "postgresql"}


def times(top):
    return {place.name: place.ms for place in places(run_of(top))}


def random_tree(chance, start, end, marked, depth=0):
    """Children overlap, and now and then have another clock, or outlive their parent."""
    below = []
    for _ in range(chance.choice((0, 1, 2, 3, 5)) if depth < 3 else 0):
        first = chance.uniform(min(start, end), max(start, end))
        last = chance.choice((first, end, chance.uniform(first, end), chance.uniform(first, end)))
        if chance.random() < 0.1:
            last += chance.uniform(-50, 2000)
        skew = chance.uniform(-700, 700) if chance.random() < 0.1 else 0
        below.append(random_tree(chance, first + skew, last + skew, marked, depth + 1))
    options = {"at": (round(start), round(end)), "error": "no" if chance.random() < 0.1 else None}
    name, pick = f"{chance.choice('xyz')} {chance.randrange(3)}", chance.random()
    if pick < 0.2:
        return llm(chance.randrange(1, 999), 5, *below, **options)
    if pick < 0.45 and marked:
        return stage(chance.choice((name, "parse", "extract")), *below, **options)
    if pick < 0.55 and marked:
        return span(name, *below, attributes={"koji.pipeline.name": "job"}, **options)
    if pick < 0.7:
        return span(name, *below, attributes=QUERY, **options)
    return span(name, *below, kind=chance.choice(("CHAIN", "TOOL", "AGENT", None)), **options)


@pytest.mark.parametrize("seed", range(4))
def test_places_sum_to_the_latency_in_any_order_of_arrival(seed):
    chance, checked = Random(seed), 0
    for _ in range(150):
        spans = trace(random_tree(chance, 0, 1000, marked=chance.random() < 0.6))
        spans = [each for each in spans if chance.random() > 0.08]
        for each in spans:
            if each.parent_id and chance.random() < 0.02:
                each.end_ns = OPEN
        runs = runs_of(spans)
        shuffled = runs_of(chance.sample(spans, len(spans)))
        assert [places(run) for run in runs] == [places(run) for run in shuffled]
        for run in (run for run in runs if run.end_ms is not None):
            checked += 1
            path = critical_path(run)
            assert sum(place.ms for place in places(run)) == run.duration_ms
            assert all(a.end_ms == b.start_ms for a, b in pairwise(path))
            assert not path or (path[0].start_ms, path[-1].end_ms) == (run.start_ms, run.end_ms)
            for part in path:
                assert part.start_ms < part.end_ms
                # A call also has the time of the plain spans beneath it.
                if part.node and part.node.span.end_ns != OPEN and not part.node.call:
                    first, last = part.node.extent_ns or part.node.span.interval_ns
                    assert first // 10**6 <= part.start_ms < part.end_ms <= last // 10**6
            for place in places(run):
                assert place.ms == place.calls_ms + place.own_ms + sum(place.spans_ms.values())
            for _, inner in stage_paths(run):
                assert all(a.end_ms == b.start_ms for a, b in pairwise(inner))
            (envelope,) = runs_of([imported.span_of(koji.rows(run)[0])])
            assert sum(place.ms for place in places(envelope)) == envelope.duration_ms
    assert checked > 100


def steps_taken(run):
    """Lines executed: a measure of work that no other load on the machine disturbs."""
    count = 0

    def tracer(*_):
        nonlocal count
        count += 1
        return tracer

    earlier = sys.gettrace()
    sys.settrace(tracer)
    try:
        places(run)
        list(stage_paths(run))
    finally:
        sys.settrace(earlier)
    return count


def nested(size):
    inner = llm(at=(size, size + 1))
    for depth in reversed(range(size)):
        inner = stage("level", inner, at=(depth, 2 * size - depth + 1))
    return inner


def side_by_side(length):
    return lambda size: span(
        "job", *(stage("step", at=(n, n + length)) for n in range(size)), at=(0, size + length)
    )


@pytest.mark.parametrize("shape", [nested, side_by_side(1), side_by_side(9), side_by_side(5000)])
def test_the_walk_takes_linear_time(shape):
    small, large = (steps_taken(runs_of(trace(shape(size)))[0]) for size in (150, 1200))
    assert large < 8.5 * small


def test_a_query_outside_the_stages_and_the_gaps_have_their_places():
    query = span("SELECT orders", at=(100, 8100), attributes=QUERY)
    request = span("POST /ask", query, stage("reply", llm(at=(8150, 9100)), at=(8100, 9100)))
    assert times(request | {"at": (0, 9200)}) == {
        UNTRACED: 200,
        "SELECT orders": 8000,
        "reply": 1000,
    }


def test_work_in_the_background_is_not_what_the_next_stage_waited_for():
    steps = stage("a", at=(0, 990)), stage("audit", at=(0, 1400)), stage("b", at=(1000, 2000))
    assert times(span("job", *steps, at=(0, 2000))) == {"a": 990, UNTRACED: 10, "b": 1000}


def test_a_span_left_running_is_not_what_its_parent_waited_for():
    steps = stage("a", at=(0, 1000)), span("flush", at=(100, 5000), attributes=QUERY)
    assert times(span("job", *steps, at=(0, 1000))) == {"a": 1000}


def test_a_stage_that_runs_over_by_a_clocks_error_keeps_its_time():
    steps = stage("a", at=(0, 1020)), stage("quick", at=(0, 100)), stage("b", at=(1000, 2000))
    assert times(span("job", *steps, at=(0, 2000))) == {"a": 1000, "b": 1000}


def test_a_stream_has_the_time_before_its_reader_began():
    steps = stage("write", at=(0, 1400)), stage("speak", at=(600, 2000))
    assert times(span("job", *steps, at=(0, 2000))) == {"write": 600, "speak": 1400}


def test_a_stage_is_divided_among_its_calls_its_spans_and_itself():
    request = span("POST", at=(310, 890), attributes={"http.method": "POST"})
    inside = span("lookup 7", at=(50, 300)), llm(10, 5, request, at=(300, 900))
    (place,) = places(run_of(span("job", stage("reply", *inside, at=(0, 1000)), at=(0, 1000))))
    assert (place.calls_ms, place.spans_ms, place.own_ms) == (600, {"lookup {n}": 250}, 150)


def test_ids_of_every_usual_form_leave_one_name():
    chance = Random(1)
    forms = [
        lambda: str(chance.randrange(10 ** chance.randrange(1, 12))),
        lambda: f"{chance.getrandbits(32):08x}",
        lambda: str(uuid.UUID(int=chance.getrandbits(128))),
        lambda: "".join(chance.choices(string.ascii_letters + string.digits, k=24)),
    ]
    ids = [form() for form in forms for _ in range(500)]
    assert {general_name(f"tool call_{each}") for each in ids} == {"tool call_{n}"}
    assert {error_group(f"req_{each} failed") for each in ids} == {"req_{n} failed"}


@pytest.mark.parametrize(
    "name",
    [
        "chat gpt-4o-mini",
        "chat claude-sonnet-4-5-20250929",
        "chat meta-llama/Llama-3.1-70B-Instruct",
        "upload_s3",
        "bm25",
        "parse v1.2",
        "Llama3Chat",
        "tool_SearchKnowledgeBaseArticles",
        "node_getHTTPResponseBody",
        "facade",
        "search top_k=5",
    ],
)
def test_digits_that_are_part_of_a_name_stay(name):
    assert general_name(name) == name


@pytest.mark.parametrize(
    "name", ["Step {}", "turn{}", "tool_call_{}", "fetch[{}]", "GET /?page={}"]
)
def test_a_counter_leaves_one_name(name):
    assert {general_name(name.format(n)) for n in (0, 7, 40, 2026)} == {name.format("{n}")}


def test_a_message_loses_its_quantities_and_keeps_its_model():
    message = "gpt-4o timed out after {}s for {} at {} (order {})"
    first = message.format("30.5", "a@example.com", "2026-04-17T10:00:00Z", "ord_ab12x")
    second = message.format("1200.25", "b.c@example.org", "2026-05-01T09:30:12Z", "ord_99812")
    assert error_group(first) == error_group(second) == message.format(*["{n}"] * 3, "ord_{n}")
