"""Runs to write to sinks, and an application that writes to them in process."""

import json
import subprocess
import sys
from contextlib import closing
from functools import cache

from msgspec.structs import replace

from otel_koji.runs.model import Caller, withdrawal
from otel_koji.settings import Settings
from otel_koji.sinks import open_sink
from otel_koji.sinks.base import write_around_refusals
from tests.support import corpus_cases
from tests.support.collectors import cli_rows
from tests.support.span_trees import START_MS, llm, run_of, span, stage, trace

CORPUS_FILES = [path for case in corpus_cases.CASES for path in corpus_cases.bodies(case)]


@cache
def corpus_spans():
    return [record for case in corpus_cases.CASES for record in corpus_cases.spans(case)]


@cache
def corpus_runs():
    return corpus_cases.runs_of(corpus_spans())


@cache
def converted(shape="koji"):
    """What `convert` makes of the whole corpus."""
    rows = cli_rows("convert", *CORPUS_FILES, "--format", shape)
    assert len(rows) >= len(corpus_cases.CASES)
    return rows


def unordered(rows, without=()):
    kept = ({name: value for name, value in row.items() if name not in without} for row in rows)
    return sorted(kept, key=lambda row: json.dumps(row, sort_keys=True))


def small_trace(summary=None, attributes=None, at=(0, 100), **options):
    extract = stage("extract", llm(), summary=summary, at=at)
    return trace(span("job", extract, attributes=attributes, at=at), **options)


def small_run(tenant="default", **options):
    return replace(run_of(small_trace(**options)), caller=Caller(tenant))


def revised(run, earlier_ms=0):
    """`run` once a late span has added the stage `validate`, and perhaps moved its start."""
    start_ms = START_MS - earlier_ms
    (late,) = trace(stage("validate"), trace_id=run.otel_trace_id, start_ms=start_ms)
    late.parent_id = run.spans[0].span_id
    root = replace(run.spans[0], start_ns=min(run.spans[0].start_ns, late.start_ns))
    return replace(
        run_of([root, *run.spans[1:], late]), caller=run.caller, revision=run.revision + 1
    )


def write(url, *batches):
    """Write each batch as the hosts do, and return what was refused."""
    with closing(open_sink(url, Settings())) as sink:
        return [item for batch in batches for item in write_around_refusals(sink.write, batch)]


_APPLICATION = """
import json, logging, os, sys
import otel_koji
from opentelemetry import trace

logging.basicConfig(level=logging.DEBUG)
otel_koji.configure(**json.loads(sys.argv[1]))

def work():
    with otel_koji.pipeline("invoice") as run:
        trace.get_current_span().set_attributes(json.loads(sys.argv[3]))
        with run.stage("extract"), otel_koji.llm_span(name="chat"):
            pass
    print(run.trace_id, flush=True)

if sys.argv[2] == "forks":
    work()
    assert trace.get_tracer_provider().force_flush()
    if child := os.fork():
        assert os.waitpid(child, 0)[1] == 0
work()
"""


def run_application(manner, attributes=None, **configuration):
    """Return its runs' ids and its debug log. No flush follows the last run of a process.

    One that "exits" first uses its sinks on the way out; one that "forks" has used them before.
    """
    command = [sys.executable, "-c", _APPLICATION, json.dumps(configuration), manner]
    command.append(json.dumps(attributes or {}))
    done = subprocess.run(command, capture_output=True, text=True, timeout=90)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    ids = sorted(done.stdout.split())
    assert len(ids) == (3 if manner == "forks" else 1)
    return ids, done.stderr


def withdrawn(run):
    """The revision that follows when a run has become part of another."""
    gone = withdrawal(run.otel_trace_id, run.root_id, run.trace_id, run.start_ms)
    return replace(gone, revision=run.revision + 1, caller=run.caller)
