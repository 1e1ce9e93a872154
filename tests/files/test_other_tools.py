"""Other tools' files give the runs of the spans they were made from, or are refused by name.

The .zipkin, .phoenix and .mlflow samples are recordings, written by those tools' own encoders.
"""

import base64
import json
import random
from pathlib import Path

import pytest

from otel_koji.files import read_runs
from otel_koji.formats import summary
from otel_koji.settings import Settings
from otel_koji.spans import evaluations, otlp_json
from tests.support import corpus_cases as corpus
from tests.support import span_files as files
from tests.support.span_files import compact, read

SAMPLES = Path(__file__).parent.parent / "samples"
FIGURES = (
    *("trace_id", "status", "span_count", "llm_calls", "prompt_tokens", "completion_tokens"),
    *("cache_read_tokens", "embedding_tokens", "cost_usd"),
)


def runs(*contents):
    with files.saved(*contents) as (paths, problems):
        found = list(read_runs(paths, Settings(), problems.append))
    assert problems == []
    return found


def told(found):
    return sorted(
        (
            [summary.rows(run)[0][name] for name in FIGURES],
            [(stage.name, stage.status, stage.error) for stage in run.stages],
            (run.error, run.session_id, run.user_id),
        )
        for run in found
    )


def keys_reversed(data):
    return compact(json.loads(data, object_pairs_hook=lambda pairs: dict(reversed(pairs))))


def grafana_download(spans):
    """Times pass through a double, and the scope has its old name."""
    batches = otlp_json.write_request(spans)["resourceSpans"]
    for batch in batches:
        [scope] = batch.pop("scopeSpans")
        scope["instrumentationLibrary"] = scope.pop("scope", {})
        batch["instrumentationLibrarySpans"] = [scope]
        for span in scope["spans"]:
            span["startTimeUnixNano"] = float(span["startTimeUnixNano"])
            span["endTimeUnixNano"] = float(span["endTimeUnixNano"])
    return compact({"batches": batches})


TEMPO = {
    "download": grafana_download,
    "api": lambda spans: files.printed(spans).replace(b'"resourceSpans"', b'"batches"', 1),
    "api v2": lambda spans: b'{"trace":%b,"metrics":{"inspectedBytes":"9"}}' % files.printed(spans),
}


@pytest.mark.parametrize("form", TEMPO)
@pytest.mark.parametrize("case", ["langgraph_loop", "oi_openai_error", "vercel_ai_v7"])
def test_tempo_gives_the_original_runs(case, form):
    spans = corpus.spans(case)

    assert told(runs(TEMPO[form](spans))) == told(corpus.runs_of(spans))
    assert {s.origin.scope_name for s in read(TEMPO[form](spans))[0]} == {
        s.origin.scope_name for s in spans
    }


def test_a_trace_that_tempo_cut_short_is_a_problem():
    reply = b'{"trace":%b,"status":"PARTIAL"}' % files.one_object([files.span(1)])

    assert read(reply)[1] == ["a:1: Tempo returned only a part of this trace"]


@pytest.mark.parametrize("tool", ["zipkin", "phoenix"])
@pytest.mark.parametrize("case", ["langgraph_loop", "oi_openai_error"])
def test_zipkin_and_phoenix_give_the_original_runs(case, tool):
    found = runs((SAMPLES / f"{case}.{tool}").read_bytes())

    assert told(found) == told(corpus.runs_of(corpus.spans(case)))


def test_zipkin_lists_of_traces_are_read():
    one = (SAMPLES / "langgraph_loop.zipkin").read_bytes()

    assert told(runs(b"[%b]" % one)) == told(runs(one))


@pytest.mark.parametrize(
    "value",
    ['{"retry": {"n": 2}}', '"retry":{"n":2}', 'retry: {"n":2}', 'retry|{"n":2}|0'],
)
def test_zipkin_annotations_are_events_however_an_exporter_spells_them(value):
    message = {"traceId": "a" * 16, "id": "b", "duration": 5, "timestamp": 10, "name": "n"}
    more = {"annotations": [{"timestamp": 12, "value": value}], "tags": {"error": ""}}
    [span], _ = read(compact([message | more]))

    assert [(e.name, e.attributes) for e in span.events] == [("retry", {"n": 2})]
    assert (span.trace_id, span.failed) == ("0" * 16 + "a" * 16, True)


def test_a_zipkin_server_that_shares_its_clients_id_is_its_child():
    client = {"traceId": "a" * 32, "id": "b" * 16, "kind": "CLIENT", "timestamp": 1}
    (first, second), _ = read(compact([client, client | {"kind": "SERVER", "shared": True}]))

    assert first.span_id == second.parent_id != second.span_id


def test_phoenixs_api_and_data_frames_say_what_its_lines_do():
    lines = (SAMPLES / "langgraph_loop.phoenix").read_bytes()
    spans = [json.loads(line) for line in lines.splitlines()]
    frame = [
        {key: value for key, value in span.items() if key not in ("context", "attributes")}
        | {f"{part}.{k}": v for part in ("context", "attributes") for k, v in span[part].items()}
        for span in spans
    ]

    assert read(compact({"data": spans, "next_cursor": None})) == read(lines)
    assert read(compact(frame)) == read(lines)


def mlflow_version_2(trace):
    def hexed(text):
        return text and "0x" + base64.b64decode(text).hex()

    spans = [
        {
            "name": span["name"],
            "context": {"trace_id": hexed(span["trace_id"]), "span_id": hexed(span["span_id"])},
            "parent_id": hexed(span["parent_span_id"]),
            "start_time": span["start_time_unix_nano"],
            "end_time": span["end_time_unix_nano"],
            "status_code": "OK",
            "attributes": span["attributes"],
        }
        for span in trace["data"]["spans"]
    ]
    return {"info": {"request_metadata": trace["info"]["trace_metadata"]}, "data": {"spans": spans}}


@pytest.mark.parametrize(
    "reshape",
    [
        lambda trace: trace,
        lambda trace: {"data": trace["data"], "info": trace["info"]},
        lambda trace: [trace],
        lambda trace: {"trace": {"trace_info": trace["info"], **trace["data"]}},
        mlflow_version_2,
    ],
)
def test_an_mlflow_trace_keeps_its_tree_its_values_and_its_session(reshape):
    trace = json.loads((SAMPLES / "mlflow_autolog.mlflow").read_bytes())
    spans, problems = read(compact(reshape(trace)))
    spans = [span for span in spans if "koji.log" not in span.attributes]
    [root] = [span for span in spans if not span.parent_id]

    assert problems == []
    assert (root.attributes.pop("session.id"), root.attributes.pop("user.id")) == ("s-7", "u-3")
    assert {span.parent_id for span in spans} <= {"", *(span.span_id for span in spans)}
    assert [(s.name, s.start_ns, s.attributes) for s in spans] == [
        (s["name"], s["start_time_unix_nano"], s["attributes"]) for s in trace["data"]["spans"]
    ]


def test_mlflow_values_that_were_encoded_twice_are_read_as_sent():
    once = (SAMPLES / "mlflow_autolog.mlflow").read_bytes()
    trace = json.loads(once)
    for span in trace["data"]["spans"]:
        span["attributes"] = {key: json.dumps(text) for key, text in span["attributes"].items()}

    assert read(compact(trace)) == read(once)


def test_mlflows_feedback_is_an_evaluation_result():
    spans, _ = read((SAMPLES / "mlflow_autolog.mlflow").read_bytes())
    [event] = [e for span in spans for e in span.events if e.name == evaluations.RESULT]

    assert (evaluations.evaluator(event), evaluations.value_of(event)) == ("helpful", 0.75)


def observation(name, second, parent=None, **fields):
    return {
        "id": name,
        "traceId": "order-17",
        "parentObservationId": parent,
        "type": "SPAN",
        "name": name,
        "startTime": f"2026-09-21T14:00:0{second}.000Z",
        "endTime": f"2026-09-21T14:00:0{second + 1}.000Z",
        "level": "DEFAULT",
        "usageDetails": {},
        "totalCost": 0,
        "metadata": "{}",
    } | fields


USAGE = {"input": 976, "input_cached_tokens": 1024, "output": 100, "total": 2100}
OBSERVATIONS = [
    observation("draft", 0),
    observation("chat", 0, "draft", type="GENERATION", model="gpt-4o", usageDetails=USAGE),
    observation("send", 1, level="ERROR", statusMessage="the mailbox is full"),
]
TRACE = {"id": "order-17", "name": "reply", "userId": "u-3", "sessionId": "s-7", "scores": []}


def snake_case(found):
    return {"".join(f"_{c.lower()}" if c.isupper() else c for c in k): v for k, v in found.items()}


@pytest.mark.parametrize("order", [bytes, keys_reversed])
@pytest.mark.parametrize(
    "document",
    [
        {"trace": TRACE | {"observations": OBSERVATIONS}, "observations": OBSERVATIONS},
        {"trace": TRACE, "observations": OBSERVATIONS},
        TRACE | {"observations": OBSERVATIONS},
        snake_case(TRACE) | {"observations": list(map(snake_case, OBSERVATIONS))},
        {
            "observations": [
                o | {"traceName": "reply", "userId": "u-3", "sessionId": "s-7"}
                for o in OBSERVATIONS
            ],
            "scores": [],
        },
    ],
)
def test_a_langfuse_trace_is_one_run_whose_top_observations_are_its_stages(document, order):
    [run] = runs(order(compact(document)))
    row = summary.rows(run)[0]

    assert (run.name, run.user_id, run.session_id, run.duration_ms) == ("reply", "u-3", "s-7", 2000)
    assert [(stage.name, stage.error) for stage in run.stages] == [
        ("draft", None),
        ("send", "the mailbox is full"),
    ]
    assert [row[name] for name in FIGURES[2:7]] == [4, 1, 2000, 100, 1024]
    assert row["cost_usd"] == pytest.approx((976 * 2.5 + 1024 * 1.25 + 100 * 10) / 1e6)


def test_a_langfuse_trace_from_otel_keeps_its_ids_resource_cost_and_scores():
    metadata = json.dumps({"resourceAttributes": {"service.name": "desk"}, "scope": {"name": "s"}})
    call = observation("b" * 16, 0, traceId="a" * 32, type="GENERATION", model="own", input='"hi"')
    call |= {"usage": {"input": 7, "output": 2, "unit": "TOKENS"}, "costDetails": {"total": 0.5}}
    trace = {"metadata": metadata, "scores": [{"name": "good", "value": 1, "dataType": "BOOLEAN"}]}
    data = compact({"trace": trace, "observations": [call]})
    [run], ((span, score), _) = runs(data), read(data)

    assert (span.trace_id, span.span_id, score.parent_id) == ("a" * 32, "b" * 16, "b" * 16)
    assert span.attributes["langfuse.observation.input"] == "hi"
    assert (run.agent_id, run.totals.cost_usd, run.totals.prompt_tokens) == ("desk", 0.5, 7)
    assert evaluations.value_of(score.events[0]) == 1


@pytest.mark.parametrize(
    ("data", "name"),
    [
        (b'[{"traceId":"a","id":"b","duration":1,"binaryAnnotations":[]}]', "Zipkin v1"),
        (b"\n\x26\n\x10" + b"a" * 16 + b"\x1a\x08" + b"b" * 8 + b" \x01*\x04chat", "Zipkin's pro"),
        (b'{"traces":[{"traceID":"a","rootServiceName":"s"}],"metrics":{}}', "search of Tempo"),
        (b'{"data":[{"id":"t","observations":["o-1"]}],"meta":{}}', "Langfuse's traces"),
        (b'{"id":"a","run_type":"llm","inputs":{}}\n' * 3, "LangSmith"),
        (b'{"Traces":[],"Segments":[]}', "X-Ray"),
        (b'name,span_kind,context.span_id,context.trace_id\nchat,LLM,"a","b"\n', "CSV"),
        (b"PAR1\x15\x04\x15\x00", "Parquet"),
    ],
)
def test_a_form_that_is_not_read_is_refused_once_by_name(data, name):
    spans, [problem] = read(data)

    assert spans == []
    assert name in problem


@pytest.mark.parametrize("seed", range(4))
def test_a_wrong_value_anywhere_is_a_problem_or_harmless_and_never_a_crash(seed):
    chance = random.Random(seed)
    documents = [
        json.loads((SAMPLES / "oi_openai_error.zipkin").read_bytes()),
        json.loads((SAMPLES / "oi_openai_error.phoenix").read_bytes().splitlines()[0]),
        json.loads((SAMPLES / "mlflow_autolog.mlflow").read_bytes()),
        {"trace": TRACE | {"scores": [{"name": "n", "value": 1}]}, "observations": OBSERVATIONS},
    ]
    wrong = [None, True, -1, 2**70, 1.5, "", "\ud83d\0", "x=", [], [[]], [1], {}, {"a": {}}]
    for _ in range(100):
        holder = document = json.loads(json.dumps(documents[seed]))
        while True:
            key = chance.choice(list(holder if isinstance(holder, dict) else range(len(holder))))
            if not holder[key] or type(holder[key]) not in (dict, list) or chance.random() < 0.2:
                break
            holder = holder[key]
        holder[key] = chance.choice(wrong)
        spans, problems = read(json.dumps(document).encode())

        assert spans or problems or holder[key] in ([], [[]])
        assert len(read(files.protobuf(spans))[0]) == len(spans)  # each can be stored and sent on


@pytest.mark.parametrize("key", ["observations", "data", "spans"])
def test_an_item_that_is_not_read_beside_some_that_are_is_a_problem(key):
    spans, [problem] = read(compact({key: [{"id": "lost"}, OBSERVATIONS[0]]}))

    assert "draft" in [span.name for span in spans]
    assert "not spans" in problem
