"""Recordings of real web servers, workers and agents give the runs that their users expect."""

import json
from pathlib import Path

import pytest

from otel_koji.files import read_runs
from otel_koji.runs.places import places
from otel_koji.settings import Settings

HOSTS = Path(__file__).parent.parent / "hosts"
TRUTHS = {p.parent.name: json.loads(p.read_text()) for p in sorted(HOSTS.glob("*/truth.json"))}
# Each step of the recorded apps takes at least 100 ms, and their frameworks take less than this.
NOTABLE_MS = 90

each_content = pytest.mark.parametrize("content", ["keep", "drop"])


def described(run):
    return {
        "status": run.status,
        "cancelled": run.cancelled,
        "stages": [stage.name for stage in run.stages],
        "failed_stages": [stage.name for stage in run.stages if stage.status == "failed"],
        "critical_path": [place.name for place in places(run) if place.ms >= NOTABLE_MS],
        "llm_calls": run.totals.llm_calls,
        "prompt_tokens": run.totals.prompt_tokens,
        "completion_tokens": run.totals.completion_tokens,
        "doubts": list(run.doubts),
    }


def assert_runs(case, expected, settings):
    bodies = [str(path) for path in sorted((HOSTS / case).glob("*.pb"))]
    runs = sorted(read_runs(bodies, settings, pytest.fail), key=lambda run: run.start_ms)
    assert len(runs) == len(expected), [run.name for run in runs]
    for run, truth in zip(runs, expected, strict=True):
        unknowable = truth.get("recoverable", {})
        found = {key: value for key, value in described(run).items() if key not in unknowable}
        assert found == {key: truth[key] for key in found}


@each_content
@pytest.mark.parametrize("case", TRUTHS)
def test_a_host_gives_the_runs_that_its_user_expects(case, content):
    assert_runs(case, TRUTHS[case]["runs"], Settings(content=content))


@each_content
@pytest.mark.parametrize("case", [case for case in TRUTHS if "run_at" in TRUTHS[case]])
def test_run_at_makes_a_run_of_each_message_on_a_socket(case, content):
    run_at = TRUTHS[case]["run_at"]
    assert_runs(case, run_at["runs"], Settings(content=content, run_at=tuple(run_at["names"])))
