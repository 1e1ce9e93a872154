"""Lists, look-ups and statistics over HTTP on a large store, while spans pour in."""

import shutil
import statistics
import time
from collections.abc import Iterator
from typing import Any
from urllib.parse import quote

import psycopg
import urllib3

from benchmarks import history
from benchmarks.folders import scratch
from benchmarks.products import Koji
from benchmarks.report import Cell, at_most, progress, table
from benchmarks.stream import streaming
from otel_koji.times import timestamp
from tests.support.servers import Postgres

RUNS, QUICK_RUNS = 1_000_000, 5_000
REPEATS, QUICK_REPEATS = 20, 2
TARGET_MS = 100
_MAX_SECONDS = 1800

# The names in braces are filled in by `placeholders`.
ROUTES = {
    "Newest runs": "/v1/traces",
    "A page from the middle": "/v1/traces?cursor={cursor}",
    "One agent": "/v1/traces?agent_id={agent}",
    "An unknown agent": "/v1/traces?agent_id=nobody",
    "Failed": "/v1/traces?status=failed",
    "Complete": "/v1/traces?status=complete",
    "Running": "/v1/traces?status=running",
    "The common model": "/v1/traces?model={common_model}",
    "The rare model": "/v1/traces?model={rare_model}",
    "The old version": "/v1/traces?version={old_version}",
    "Slow: over 5 s": "/v1/traces?min_latency_ms=5000",
    "Very slow: over 20 s": "/v1/traces?min_latency_ms=20000",
    "The last day": "/v1/traces?since={day_ago}",
    "An earlier week": "/v1/traces?since={fortnight_ago}&until={week_ago}",
    "Agent, failed": "/v1/traces?agent_id={agent}&status=failed",
    "Agent, rare model": "/v1/traces?agent_id={agent}&model={rare_model}",
    "Failed, slow": "/v1/traces?status=failed&min_latency_ms=5000",
    "Version, failed, slow": "/v1/traces?version={old_version}&status=failed&min_latency_ms=5000",
    "Version, model, slow": (
        "/v1/traces?version={old_version}&model={common_model}&min_latency_ms=7000"
    ),
    "Every filter": (
        "/v1/traces?agent_id={agent}&status=failed&model={common_model}&version={new_version}"
        "&min_latency_ms=2000&since={fortnight_ago}&until={day_ago}"
    ),
    "Search by id": "/v1/traces?id={koji_trace_id}",
    "By trc_ id": "/v1/traces/{koji_trace_id}",
    "By OTel id": "/v1/traces/{trace_id}",
    "By request id": "/v1/traces/{request_id}",
    "By run id, with spans": "/v1/traces/{run_id}?format=otlp",
    "Statistics by agent": "/v1/stats?by=agent",
    "Statistics by stage": "/v1/stats?by=stage",
    "Statistics by model": "/v1/stats?by=model",
    "By agent, the last day": "/v1/stats?by=agent&since={day_ago}",
    "By agent, an earlier week": "/v1/stats?by=agent&since={fortnight_ago}&until={week_ago}",
    "By stage, one agent": "/v1/stats?by=stage&agent_id={agent}",
    "By model, one agent's week": "/v1/stats?by=model&agent_id={agent}&since={week_ago}",
    "One user": "/v1/traces?user_id={user}",
    "The busiest user": "/v1/traces?user_id=regular-1",
    "One session": "/v1/traces?session_id={session}",
    "A common label": "/v1/traces?label.customer=customer-1",
    "A rare label, failed": "/v1/traces?label.customer=customer-190&status=failed",
    "A common stage": "/v1/traces?stage=extract",
    "A rare stage": "/v1/traces?stage=validate",
    "A stage, failed": "/v1/traces?stage=extract&stage_status=failed",
    "A stage, over 5 s": "/v1/traces?stage=extract&stage_min_ms=5000",
    "A stage's slowest": "/v1/traces?stage=extract&sort=stage_time",
    "A stage's most expensive, a week": "/v1/traces?stage=extract&sort=stage_cost&since={week_ago}",
    "Cost over a cent": "/v1/traces?min_cost_usd=0.01",
    "With PII": "/v1/traces?has_pii=true",
    "In doubt": "/v1/traces?has_doubts=true",
    "Scored low": "/v1/traces?max_score=0.1",
    "Scored at all": "/v1/traces?min_score=0",
    "Most expensive": "/v1/traces?sort=cost",
    "Most expensive, a later page": "/v1/traces?sort=cost&cursor={cost_cursor}",
    "Most expensive, the last day": "/v1/traces?sort=cost&since={day_ago}",
    "Most expensive of a common label": "/v1/traces?sort=cost&label.customer=customer-1",
    "Most expensive that failed": "/v1/traces?sort=cost&status=failed",
    "Slowest of an agent's week": "/v1/traces?sort=latency&agent_id={agent}&since={week_ago}",
    "Most tokens": "/v1/traces?sort=tokens",
    "Search: a common word": "/v1/traces?q=w1",
    "Search: a rare word": "/v1/traces?q=w2500",
    "Search: an unknown word": "/v1/traces?q=nowhere",
    "Search: two words, one agent": "/v1/traces?q=w1+w40&agent_id={agent}",
    "Search: a phrase": "/v1/traces?q=%22order+77%22",
    "Search: a word, most expensive first": "/v1/traces?q=w100&sort=cost",
    "Top users": "/v1/stats?by=user",
    "Top users, the last day": "/v1/stats?by=user&since={day_ago}",
    "Top users, an earlier week": "/v1/stats?by=user&since={fortnight_ago}&until={week_ago}",
    "Top users of one agent": "/v1/stats?by=user&agent_id={agent}",
    "Top 1,000 users, a week": "/v1/stats?by=user&limit=1000&since={week_ago}",
    "One user's week": "/v1/stats?by=user&user_id=regular-1&since={week_ago}",
    "Top sessions": "/v1/stats?by=session",
    "Top sessions, a week": "/v1/stats?by=session&since={week_ago}",
    "By label": "/v1/stats?by=label.customer",
    "By label, a week": "/v1/stats?by=label.customer&since={week_ago}",
    "Errors": "/v1/errors",
    "Errors, an agent's week": "/v1/errors?agent_id={agent}&since={week_ago}",
    "Calls: a rare finish reason": "/api/v1/telemetry/traces?finish_reason=length",
    "Calls: a finish reason that none has": "/api/v1/telemetry/traces?finish_reason=tool_calls",
    "Calls: one provider": "/api/v1/telemetry/traces?provider=anthropic",
    "Calls: one user": "/api/v1/telemetry/traces?user_id={user}",
    "Calls: the busiest user": "/api/v1/telemetry/traces?user_id=regular-1",
    "TraceLLM: over 5 s": "/api/traces?latency_min=5000",
    "TraceLLM: half of all latencies": "/api/traces?latency_min=700&latency_max=1800",
    "TraceLLM: a range of tokens": "/api/traces?token_min=3000&token_max=3200",
    "TraceLLM: failed, by both ranges": "/api/traces?status=failed&latency_min=2000&token_min=900",
    "Dashboard: runs": "/ui/runs",
    "Dashboard: its filters' choices": "/ui/context",
    "Dashboard: a run": "/ui/runs/{run_id}",
    "Dashboard: overview, all time": "/ui/overview",
    "Dashboard: overview, a week": "/ui/overview?since={week_ago}",
    "Dashboard: overview, one agent's day": "/ui/overview?since={day_ago}&agent_id={agent}",
    "Dashboard: versions": "/ui/versions",
    "Dashboard: compare": "/ui/compare?by=version&before={old_version}&after={new_version}",
}

_http = urllib3.PoolManager(retries=False, timeout=120)


def run(quick: bool, runs: int | None = None) -> Iterator[str]:
    runs = runs or (QUICK_RUNS if quick else RUNS)
    repeats = QUICK_REPEATS if quick else REPEATS
    kept = history.filled_store(runs)
    with scratch() as folder:
        collector = Koji(folder)
        shutil.copyfile(kept, collector.db)  # ingest must not grow the kept one
        yield from measure(collector, f"{kept.stat().st_size / 2**20:,.0f} MiB of SQLite", repeats)
    with scratch() as folder, Postgres(folder) as postgres:
        history.fill(url := postgres.new_database(), runs)
        with psycopg.connect(url, autocommit=True) as connection:
            connection.execute("VACUUM ANALYZE")  # as autovacuum would have, over a month
        collector = Koji(folder, db=url)
        mib = collector.ask("SELECT pg_database_size(current_database())") / 2**20
        yield from measure(collector, f"{mib:,.0f} MiB of Postgres, as it is installed", repeats)


def measure(collector: Koji, size: str, repeats: int) -> Iterator[str]:
    times: dict[str, list[float]] = {label: [] for label in ROUTES}
    with collector:
        runs = collector.ask("SELECT count(*) FROM traces")
        users = collector.ask(
            "SELECT count(*) FROM koji_spending WHERE dimension = 'user' AND width = 0"
        )
        values = placeholders(collector)
        urls = {label: collector.url + path.format(**values) for label, path in ROUTES.items()}
        # Untimed. It also shows what each route finds among the stored runs.
        found = {label: _count(timed_get(url)[1].json()) for label, url in urls.items()}
        progress("queries under ingest")
        with streaming(collector.url, _MAX_SECONDS) as acknowledged:
            before, started = acknowledged(), time.perf_counter()
            for _ in range(repeats):
                for label, url in urls.items():
                    times[label].append(timed_get(url)[0])
            rate = (acknowledged() - before) / (time.perf_counter() - started)
    yield (
        f"{runs:,} runs of {users:,} users over {history.DAYS} days ({size}). Each route is read "
        f"{repeats} times in turn, after one untimed reading. Meanwhile a sender went flat out, "
        f"and {rate:,.0f} spans/s were ingested."
    )
    rows: list[list[Cell]] = [
        [label, found[label], statistics.median(ms), at_most(max(ms), TARGET_MS)]
        for label, ms in times.items()
    ]
    yield table(["Query", "Items", "Median, ms", "Worst, ms"], rows)


def timed_get(url: str) -> tuple[float, urllib3.BaseHTTPResponse]:
    started = time.perf_counter()
    response = _http.request("GET", url)
    ms = (time.perf_counter() - started) * 1000
    if response.status not in (200, 300):  # 300 lists the runs that share a short id
        raise RuntimeError(f"{url} answered {response.status}: {response.data[:200]!r}")
    return ms, response


def _count(body: Any) -> int:
    items = body.get("items") if isinstance(body, dict) else body
    return 1 if items is None else len(items)


def placeholders(collector: Koji) -> dict[str, str]:
    """Times count back from the newest stored run, since a kept store ages."""
    newest = collector.ask("SELECT max(started_ms) FROM koji_runs")
    newest -= 12_345_678  # so that ranges cut through days, hours and minutes
    days = {"day_ago": 1, "week_ago": 7, "fortnight_ago": 14}
    values = {name: timestamp(newest - count * 86_400_000) for name, count in days.items()}
    middle = f"{collector.url}/v1/traces?limit=1&until={values['fortnight_ago']}"
    page = timed_get(middle)[1].json()
    if not page["next_cursor"]:
        raise RuntimeError("the store has too few runs to page through")
    (run,) = page["items"]
    most_expensive = f"{collector.url}/v1/traces?sort=cost&limit=200"
    newest_runs = timed_get(f"{collector.url}/v1/traces")[1].json()["items"]
    occasional = next(row for row in newest_runs if row["user_id"].startswith("user-"))
    values |= {key: run[key] for key in ("koji_trace_id", "trace_id", "request_id", "run_id")}
    values |= {
        "cursor": page["next_cursor"],
        "cost_cursor": timed_get(most_expensive)[1].json()["next_cursor"],
        "agent": run["agent_id"],
        "user": occasional["user_id"],
        "session": run["session_id"],
        "common_model": history.COMMON_MODEL,
        "rare_model": history.RARE_MODEL,
        "old_version": history.OLD_VERSION,
        "new_version": history.NEW_VERSION,
    }
    return {name: quote(value) for name, value in values.items()}
