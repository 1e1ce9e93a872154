"""What looking for changes costs a collector with a large store, while runs keep coming."""

import shutil
import statistics
import threading
import time
from collections.abc import Iterator

import urllib3

from benchmarks import history
from benchmarks.folders import scratch
from benchmarks.products import Koji, cpu_seconds
from benchmarks.queries import QUICK_RUNS, RUNS, TARGET_MS, timed_get
from benchmarks.report import at_most, progress, table
from otel_koji import attributes as koji
from otel_koji.spans import otlp_proto
from otel_koji.spans.record import Span

WATCHED_SECONDS, QUICK_SECONDS = 900, 4
_PAUSE_SECONDS = 10  # between two requests for changes, as an alert rule makes them


def run(quick: bool, runs: int | None = None) -> Iterator[str]:
    runs = runs or (QUICK_RUNS if quick else RUNS)
    with scratch() as folder:
        collector = Koji(folder)
        shutil.copyfile(history.filled_store(runs), collector.db)
        with collector:
            yield from measure(collector, QUICK_SECONDS if quick else WATCHED_SECONDS)


def measure(collector: Koji, seconds: float) -> Iterator[str]:
    overview, changes = f"{collector.url}/ui/overview", f"{collector.url}/v1/changes"
    alone = [timed_get(overview)[0] for _ in range(6)][1:]

    progress("the first search")
    before = cpu_seconds(collector.process.pid)
    agents = timed_get(changes)[1].json()["agents"]
    first = cpu_seconds(collector.process.pid) - before
    known = [timed_get(f"{collector.url}/ui/changes?known=true")[0] for _ in range(5)]

    progress("asking for changes again and again")
    spent, began = 0.0, time.monotonic()
    while time.monotonic() - began < seconds:
        _send_a_run_of_each_agent(collector)
        time.sleep(min(_PAUSE_SECONDS, seconds))
        before = cpu_seconds(collector.process.pid)
        timed_get(changes)
        spent += cpu_seconds(collector.process.pid) - before
    watched = time.monotonic() - began

    # Another period has no earlier result, so this one is searched whatever time is left.
    search = threading.Thread(target=timed_get, args=[f"{changes}?since=8d"])
    search.start()
    beside = [timed_get(overview)[0] for _ in range(5)]
    search.join()

    yield (
        f"{collector.ask('SELECT count(*) FROM koji_runs'):,} runs of {agents} agents over "
        f"{history.DAYS} days. The first search took {first:.1f} s of CPU, and the collector then "
        f"held {collector.memory_mib():.0f} MiB at most. For {watched:.0f} s after it, each agent "
        f"got a new run and the changes were asked for every {_PAUSE_SECONDS} s."
    )
    yield table(
        ["", "Median, ms"],
        [
            ["The overview", at_most(statistics.median(alone), TARGET_MS)],
            ["The overview, during a search", statistics.median(beside)],
            ["Its changes, from the last search", at_most(statistics.median(known), TARGET_MS)],
        ],
    )
    yield f"Share of one core, after the first search: {at_most(100 * spent / watched, 5, '%')}."
    yield f"With the first search: {100 * (spent + first) / (watched + first):.1f}%."


def _send_a_run_of_each_agent(collector: Koji) -> None:
    now = time.time_ns()
    spans = [
        Span(f"{now:024x}{n:08x}", f"{n + 1:016x}", "", "invoice", now - 10**9, now, attributes)
        for n, agent in enumerate(history.AGENTS)
        for attributes in [{koji.PIPELINE_NAME: "invoice", koji.AGENT_ID: agent}]
    ]
    body = otlp_proto.encode(spans).SerializeToString()
    headers = {"Content-Type": "application/x-protobuf"}
    answer = urllib3.request("POST", f"{collector.url}/v1/traces", body=body, headers=headers)
    if answer.status != 200:
        raise RuntimeError(f"the collector answered {answer.status} to a run")
