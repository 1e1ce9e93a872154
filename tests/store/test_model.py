"""However a store was filled, it answers as one that was given the same spans at once."""

import random
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from otel_koji import attributes as koji
from otel_koji import core
from otel_koji.formats import get_format
from otel_koji.runs.model import Caller, run_id
from otel_koji.spans.record import FLAG_KNOWS_REMOTE, FLAG_REMOTE_PARENT, KIND_SERVER, Event, Span
from otel_koji.store import open_store
from otel_koji.store.delivery import withdrawals
from otel_koji.store.records import deltas, run_tables, sum_tables
from otel_koji.store.records.duplicates import Duplicates
from otel_koji.store.state import aliases, scores
from otel_koji.store.write import erasure, recount
from otel_koji.times import timestamp
from otel_koji_collector.api.routing import ApiError, ApiRequest
from otel_koji_collector.routes import ROUTES
from tests.support.run_cases import HOUR
from tests.support.span_trees import START_MS, llm, span, stage, trace

ME = Caller()
# These tell of the process, or stream, or need more than a store to answer.
NOT_OF_THE_STORE = (
    "/ws",
    "/healthz",
    "/openapi.json",
    "/metrics",
    "/",
    "/ui/context",
    "/ui/download",
)
BY_ARRIVAL = "/ui/doctor"  # it reads the traces that arrived last, and takes its examples from them
# These say when and in how many steps the spans arrived.
OF_ARRIVAL = {"ingested_at", "revision", "next_cursor", "cursor", "created_at", "updated_at"}
RANGES = [
    {"since": timestamp(START_MS + since), "until": timestamp(START_MS + until)}
    for since, until in ((-HOUR, 100 * HOUR), (HOUR + 30_500, 50 * HOUR + 7))
]
EVENTS = {"nothing": 6, "sweep": 6, "deliver": 6, "restart": 1, "close": 3, "score": 5, "erase": 1}
DIMENSIONS = ("agent", "stage", "model", "user", "session", "label.customer")
QUERIES = {
    "/v1/stats": [{"by": by} | period for by in DIMENSIONS for period in ({}, *RANGES)],
    "/v1/traces": [{}, {"q": "ferry"}, {"q": "pier"}, {"min_score": "0"}, {"stage": "reply"}],
    "/ui/stage": [{"name": "reply"} | RANGES[0]],
    "/ui/session": [{"id": "n1"}],
    "/ui/overview": RANGES,
}


def a_long_agent(rng, at_ms):
    """Its calls are hours apart, and it is sampled."""
    turns = [
        stage(f"turn {n}", llm(rng.randint(1, 90_000), at=(ms, ms + 900)), at=(ms, ms + 1000))
        for n, ms in enumerate(sorted(rng.sample(range(0, 3 * HOUR, 1000), 4)))
    ]
    who = {"user.id": "r1", "session.id": "n1", koji.PIPELINE_NAME: "agent"}
    top = span("agent", *turns, at=(0, 3 * HOUR), attributes=who)
    return [[replace(one, trace_state="ot=th:c") for one in trace(top, start_ms=at_ms)]]


def one_call_in_two_traces(rng, at_ms):
    """The traces have two users, and may or may not have the response's id."""
    tokens, reply = rng.randint(1, 90_000), rng.choice([None, f"reply-{at_ms}"])
    at = 0, rng.randint(100, 9000)
    inside = stage("reply", llm(tokens, id=reply, at=at), llm(7, at=(1, 9)), at=at)
    full = span("root", inside, attributes={"user.id": "r2"}, at=at)
    bare = llm(tokens, id=reply, more={"user.id": "r3"}, at=(0, at[1] - 10))
    (copy,) = trace(bare, start_ms=at_ms + 3)
    copy.origin = replace(copy.origin, scope_name="another")
    return [trace(full, start_ms=at_ms), [copy]]


def one_call_in_two_spans(rng, at_ms):
    tokens = rng.randint(1, 90_000)
    return [trace(span("root", llm(tokens, 5, llm(tokens, 5, at=(1, 99)))), start_ms=at_ms)]


def content_in_log_records(rng, at_ms):
    usage = {"gen_ai.operation.name": "chat", "gen_ai.request.model": "gpt-4o"}
    usage |= {"gen_ai.usage.input_tokens": rng.randint(1, 90_000), "gen_ai.usage.output_tokens": 4}
    (call,) = trace(span("chat", attributes=usage), start_ms=at_ms)
    events = [
        Event("gen_ai.user.message", call.start_ns, {"content": "when is the ferry"}),
        Event("gen_ai.choice", call.end_ns, {"index": 0, "message": {"content": "from pier 4"}}),
    ]
    return [[call, *(log_of(call, number, event) for number, event in enumerate(events))]]


def log_of(parent, number, event):
    ids = parent.trace_id, f"{number + 2**60:016x}", parent.span_id
    return Span(*ids, event.name, event.time_ns, event.time_ns, {koji.LOG: True}, events=(event,))


def two_services(rng, at_ms):
    """Until the caller's span arrives, each request to the second service looks like a run."""
    remote = {"flags": FLAG_KNOWS_REMOTE | FLAG_REMOTE_PARENT}
    asks = [
        span(
            "POST /ask", stage("reply", llm(rng.randint(1, 90_000), at=at), at=at), at=at, **remote
        )
        for at in ((10, rng.randint(100, 9000)), (9100, rng.randint(9200, 18_000)))
    ]
    spans = trace(span("gateway", *asks, at=(0, 18_100)), start_ms=at_ms)
    return [[replace(x, kind=KIND_SERVER) if x.name == "POST /ask" else x for x in spans]]


def strays_of_a_pipeline(rng, at_ms):
    """Without its `pipeline()` span, the call is a run of its own once the request has ended."""
    inside = span("job", llm(rng.randint(1, 90_000)), attributes={koji.PIPELINE_NAME: "job"})
    return [trace(span("GET /job", inside), start_ms=at_ms)]


def no_model(rng, at_ms):
    error = rng.choice([None, "no database"])
    return [trace(span("root", span("SELECT", error=error), error=error), start_ms=at_ms)]


def ordinary(rng, at_ms):
    at, error = (30, rng.randint(100, 9000)), rng.choice([None, None, "timed out after 30 ms"])
    call = llm(rng.randint(1, 90_000), model=rng.choice(["gpt-4o", "no-such-model"]), at=at)
    steps = span("SELECT", at=(0, rng.randint(1, 29))), stage("reply", call, at=at, error=error)
    keys = "agent.name", "user.id", "session.id", "koji.label.customer"
    who = {key: f"{key[-4]}{rng.randrange(3)}" for key in keys}
    return [trace(span("root", *steps, at=(0, at[1]), error=error, attributes=who), start_ms=at_ms)]


KINDS = (
    *(a_long_agent, one_call_in_two_traces, one_call_in_two_spans, content_in_log_records),
    *(two_services, strays_of_a_pipeline, no_model, ordinary),
)


def world(rng):
    """Traces by id. Runs differ in start, time and cost, since lists break ties by arrival."""
    kinds = [*KINDS, *rng.choices(KINDS, k=5)]
    starts = rng.sample(range(START_MS, START_MS + 60 * HOUR, 60_007), len(kinds))
    made = (spans for kind, at in zip(kinds, starts, strict=True) for spans in kind(rng, at))
    return {spans[0].trace_id: spans for spans in made}


class Site:
    """A store with a sink that keeps the last row of each run."""

    def __init__(self, db):
        self.db, self.store, self.sink, self.revisions = db, None, {}, {}
        self.restart()

    def restart(self):
        if self.store:
            self.store.close()
        self.store = open_store(self.db)
        self.outbox = self.store.outbox("sink test", takes_spans=False)

    def add(self, spans):
        self.store.add(core.screen(spans, self.store.settings))

    def deliver(self, early=True):
        while batches := self.outbox.take(100, early=early):
            for run in (run for batch in batches for run in batch.runs):
                key = run_id(run.otel_trace_id, run.root_id)
                assert run.revision > self.revisions.get(key, -1)
                self.revisions[key] = run.revision
                self.sink[key] = [get_format(name)(run) for name in ("summary", "koji", "kaizen")]
                if run.withdrawn:
                    del self.sink[key]
            self.outbox.confirm(batches)

    def runs(self):
        return self.store.load(self.store.page(ME, limit=1000)[0])

    def score(self, number, span_id, of_call):
        """Score the run or the call that holds a span, and return the id that it went by."""
        for run in self.runs():
            for node in (node for node in run.nodes if node.span.span_id == span_id):
                name = node.call.uid if of_call else run_id(run.otel_trace_id, run.root_id)
                target = scores.call_target(name) if of_call else name
                with self.store.database.write() as session:
                    score = scores.Score(target, "", number / 100, "me", START_MS + number)
                    scores.put(session, ME.tenant, score)
                return name
        raise AssertionError(f"no run holds {span_id}")

    def erase(self, trace_id):
        doomed = erasure.find(self.store.database, ME, "run_id", trace_id)
        erasure.erase(self.store.database, doomed, self.store.purge_search)
        self.sink = {key: rows for key, rows in self.sink.items() if key[:32] != trace_id}

    def finish(self, trace_ids):
        self.store.close_traces(list(trace_ids))
        self.store.sweep(catch_up=True)
        self.deliver()

    def ask(self, route, query, **path):
        request = SimpleNamespace(query=query, headers={})
        services = SimpleNamespace(store=self.store, jaeger_url=None)
        try:
            return route.handler(
                ApiRequest(request, services, ME, path, route._query(request), None)
            )
        except ApiError as error:
            return error.status

    def answers(self):
        runs, found = self.runs(), {"sink": self.sink}
        ids = [run_id(run.otel_trace_id, run.root_id) for run in runs]
        for route in ROUTES:
            path = route.path
            if route.method != "GET" or path in (*NOT_OF_THE_STORE, BY_ARRIVAL) or "static" in path:
                continue
            if "{" not in path:
                for query in QUERIES.get(path, [{}]):
                    found[f"{path} {query}"] = self.ask(route, query)
            elif path.endswith("{id}") and "tasks" not in path:
                calls = [call.uid for run in runs for call in run.calls]
                for name in calls[::3] if "telemetry" in path else ids:
                    found[f"{path} {name}"] = self.ask(route, {}, id=name)
        found["/api/v1/tasks {}"].sort(key=str)  # they are listed in the order of arrival
        return plain(found)


def plain(value):
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items() if key not in OF_ARRIVAL}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.7g}")
    return value if isinstance(value, str | int | None) else type(value).__name__


def differences(ours, theirs, path=""):
    if isinstance(ours, dict) and isinstance(theirs, dict) and ours.keys() == theirs.keys():
        for key in ours:
            yield from differences(ours[key], theirs[key], f"{path} {key}")
    elif isinstance(ours, list) and isinstance(theirs, list):
        yield from differences(dict(enumerate(ours)), dict(enumerate(theirs)), path)
    elif ours != theirs:
        yield path, ours, theirs


def live_through(site, traces, rng):
    """Send every span, with other events between. Return the scores; erased traces are removed."""
    waiting = [one for spans in traces.values() for one in spans]
    rng.shuffle(waiting)
    sent, scored = [], []
    while waiting:
        count = rng.choice([1, 1, 2, 5])
        batch, waiting = waiting[:count], waiting[count:]
        site.add(batch + rng.sample(sent, min(len(sent), rng.choice([0, 0, 3]))))
        sent += batch
        event = rng.choices(list(EVENTS), list(EVENTS.values()))[0]
        if event == "sweep":
            site.store.sweep()
        elif event == "deliver":
            site.deliver(early=rng.random() < 0.7)
        elif event == "restart":
            site.restart()
        elif event == "close":
            site.store.close_traces([rng.choice(sent).trace_id])
        elif event == "score" and (runs := site.runs()):
            run = rng.choice(runs)
            of_call = bool(run.calls) and rng.random() < 0.5
            mark = len(scored), (run.calls[0].span if of_call else run.spans[-1]).span_id, of_call
            scored.append((run.otel_trace_id, mark, site.score(*mark)))
        elif event == "erase" and len(runs := site.runs()) > 5:
            gone = rng.choice(runs).otel_trace_id
            site.erase(traces.pop(gone)[0].trace_id)
            waiting, sent = ([x for x in xs if x.trace_id != gone] for xs in (waiting, sent))
    return [(mark, name) for trace_id, mark, name in scored if trace_id in traces]


def check(db, reference_db, seed):
    rng = random.Random(seed)
    traces, site, reference = world(rng), Site(db), Site(reference_db)
    try:
        scored = live_through(site, traces, rng)
        assert list(recount.differences(site.store.database)) == []  # with deltas still waiting
        site.finish(traces)
        reference.add([one for spans in traces.values() for one in spans])
        reference.finish(traces)
        for mark, _ in scored:
            reference.score(*mark)

        ours, theirs = site.answers(), reference.answers()
        assert list(differences(ours, theirs)) == []
        routes = {route.path: route for route in ROUTES if route.method == "GET"}
        for (*_, of_call), name in scored:
            path = "/api/v1/telemetry/traces/{id}" if of_call else "/v1/traces/{id}"
            assert site.ask(routes[path], {}, id=name) != 404
        assert list(recount.differences(site.store.database)) == []
    finally:
        site.store.close()
        reference.store.close()


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.long) for n in range(1, 9))]
)
def test_any_history_leaves_the_answers_of_a_store_that_was_filled_at_once(db, tmp_path, seed):
    check(db, str(tmp_path / "reference.db"), seed)


def without_events(real):
    return lambda *arguments: real(*arguments)._replace(event_count=0)


FAULTS = {
    "a late log record is no change": (run_tables, "run_row", without_events(run_tables.run_row)),
    "ids and scores stay behind": (aliases, "follow", lambda *_: None),
    "no run is withdrawn": (withdrawals, "add", lambda *_, **__: None),
    "duplicates count twice until a call comes alone": (
        Duplicates,
        "mark",
        lambda self, session, calls, real=Duplicates.mark: real(self, session, calls[:1]),
    ),
    "a correction is lost": (
        deltas.Delta,
        "save",
        lambda d, s, real=deltas.Delta.save: d.runs and real(d, s),
    ),
    "a row without a run is empty": (sum_tables.Sums, "is_empty", property(lambda s: not s.count)),
}


@pytest.mark.long
@pytest.mark.parametrize("fault", FAULTS)
def test_the_check_finds_a_fault_that_is_put_in_on_purpose(tmp_path, monkeypatch, fault):
    monkeypatch.setattr(*FAULTS[fault])
    with pytest.raises(AssertionError):
        for seed in range(5):
            check(str(tmp_path / f"{seed}.db"), str(tmp_path / f"reference-{seed}.db"), seed)
