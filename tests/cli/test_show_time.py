from random import Random

import pytest

from otel_koji.runs.doubts import DOUBTS
from otel_koji.store import open_store
from otel_koji_collector.cli import main
from otel_koji_collector.terminal.waterfall import render
from tests.comparison import planting
from tests.runs.test_places import random_tree
from tests.support.corpus_cases import runs_of
from tests.support.span_trees import START_MS, llm, run_of, span, stage, trace

TIMES = "\u00d7"


def test_the_waterfall_has_work_outside_stages_untraced_time_and_the_critical_path():
    query = span("SELECT orders", at=(0, 500), attributes=planting.QUERY)
    steps = stage("audit", at=(700, 900)), stage("reply", at=(700, 1000))
    assert render(run_of(span("POST /ask", query, *steps, at=(0, 1000))), 65).splitlines()[4:] == [
        "  stage          0 ───────────────────── 1.00 s    time  critical",
        "  SELECT orders  ███████████████···············  500 ms    500 ms",
        "✓ audit          ·····················░░░░░░···  200 ms",
        "✓ reply          ·····················█████████  300 ms    300 ms",
        "  (untraced)     ···············██████·········  200 ms    200 ms",
        "  █ on the critical path · ░ beside it",
    ]


def test_forty_turns_fold_into_their_steps_and_open_on_request():
    run = run_of(span("agent", *planting.turns(40), kind="AGENT", at=(0, 4000)))
    _, chat, growth, search, hint = render(run).splitlines()[4:]
    assert chat.split()[-4:-1] == ["2.80", "s", "430,800"]
    assert f"{TIMES}40" in chat
    assert "prompt 1,000 -> 20,500 tokens over 40 calls  ▁" in growth
    assert search.startswith(f"✓ search {{n}} {TIMES}40")
    assert "--expand" in hint
    assert render(run, expand=True).count("\n✓ ") == 80


def test_a_loop_inside_one_stage_is_summed_beneath_it():
    drawn = render(
        run_of(span("job", stage("solve", *planting.turns(40), at=(0, 4000)), at=(0, 4000)))
    )
    assert f"{TIMES}40 2.80 s · search {{n}} {TIMES}40 1.20 s" in drawn
    assert "over 40 calls" in drawn


def test_a_doubt_is_given_with_its_meaning_and_remedy():
    drawn = render(run_of(span("job", stage("reply", llm(1000, 100), llm(None, None)))), 160)
    doubt = DOUBTS["no_usage"]
    assert f"! no_usage: {doubt.meaning} {doubt.remedy}" in " ".join(drawn.split())
    assert "at least 1,100 tokens" in drawn
    assert ">1,100  >$0.000210" in drawn


def test_a_run_that_paused_for_a_person_says_so():
    run = run_of(span("job", stage("approve")))
    run.interrupted = True
    assert "complete (interrupted)" in render(run)
    assert "! Interrupted: it paused for a person" in render(run)


def test_a_stored_run_is_set_against_its_agents_usual_ones(tmp_path, capsys):
    usual = planting.Plant(stalls=0, timeouts=0, refusals=0)
    odd = planting.spans(2, 1, usual.but(calls=6), start_ms=START_MS + 1000)
    others = planting.spans(3, 30, usual.but(calls=6), service="other")
    with open_store(db := str(tmp_path / "koji.db")) as store:
        store.add(planting.spans(1, 30, usual) + others + odd)
    assert main(["show", odd[0].trace_id, "--db", db]) == 0
    said = " ".join(capsys.readouterr().out.partition("Against 30 usual runs")[2].split())
    assert "reply cost +" in said
    assert "from more model calls (1.0 -> 6.0 a run)" in said


@pytest.mark.parametrize("width", [50, 100])
def test_any_tree_is_drawn_inside_the_width(width):
    chance = Random(width)
    for number in range(80):
        spans = trace(random_tree(chance, 0, 1000, marked=number % 2))
        for run in runs_of([each for each in spans if chance.random() > 0.08]):
            assert max(map(len, render(run, width).splitlines())) <= width
