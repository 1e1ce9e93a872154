"""Filters, sorts and search give what a plain loop would, on both engines."""

import json
import random
from pathlib import Path

import pytest

from otel_koji import core
from otel_koji.errors import BadInput
from otel_koji.runs.model import Caller
from otel_koji.runs.names import general_name
from otel_koji.settings import Settings
from otel_koji.store import RunFilter, open_store
from otel_koji.store.queries import documents, paging, scored, search
from tests.support import run_cases
from tests.support.run_cases import CALLERS, HOUR, asked
from tests.support.span_trees import START_MS, llm, span, stage, trace

ME = Caller()


@pytest.fixture
def store(db):
    with open_store(db) as opened:
        yield opened


def found(store, caller=ME, **chosen):
    return [row.input_preview for row in store.page(caller, RunFilter(**chosen), 1000)[0]]


def stages_named(run, name):
    return [stage for stage in run.stages if general_name(stage.name) == general_name(name)]


def longest(run, name):
    return max((s.end_ms - s.start_ms for s in stages_named(run, name)), default=None)


def words(run):
    return run.nodes[0].span.attributes["input.value"].split()


FILTERS = [
    ({"user_id": "r3"}, lambda run: run.user_id == "r3"),
    ({"session_id": "n7"}, lambda run: run.session_id == "n7"),
    ({"agent_id": "beta"}, lambda run: run.agent_id == "beta"),
    ({"status": "failed"}, lambda run: run.status == "failed"),
    ({"since_ms": START_MS + 700}, lambda run: run.start_ms >= START_MS + 700),
    ({"until_ms": START_MS + 50 * HOUR}, lambda run: run.start_ms < START_MS + 50 * HOUR),
    ({"min_cost_usd": 0.0002}, lambda run: (run.totals.cost_usd or 0) >= 0.0002),
    ({"labels": (("customer", "o1"),)}, lambda run: run.labels.get("customer") == "o1"),
    ({"q": "Refund"}, lambda run: "refund" in words(run)),
    ({"has_pii": True}, lambda run: bool(run.pii)),
    ({"has_pii": False}, lambda run: not run.pii),
    ({"pii": "email"}, lambda run: "email" in run.pii),
    ({"has_doubts": False}, lambda run: not run.doubts),
    ({"doubt": "no_price"}, lambda run: "no_price" in run.doubts),
]
STAGE_FILTERS = [
    ({"stage": "reply"}, lambda run: True),
    ({"stage": "Step 9"}, lambda run: bool(stages_named(run, "Step 0"))),
    ({"stage": "Step 9", "stage_min_ms": 8}, lambda run: longest(run, "Step 0") == 8),
    ({"stage": "reply", "stage_min_ms": 2345}, lambda run: longest(run, "reply") >= 2345),
    ({"stage": "reply", "stage_status": "failed"}, lambda run: run.status == "failed"),
]
VALUES = {
    "newest": lambda run, _: run.start_ms,
    "oldest": lambda run, _: -run.start_ms,
    "cost": lambda run, _: -1 if run.totals.cost_usd is None else run.totals.cost_usd,
    "latency": lambda run, _: run.duration_ms,
    "tokens": lambda run, _: run.totals.total_tokens,
    "stage_time": longest,
    "stage_cost": lambda run, name: (
        (totals := stages_named(run, name)[0].totals) and totals.cost_usd
    ),
}


def test_any_filters_in_any_order_page_as_a_plain_loop_would(store, monkeypatch):
    run_cases.fill(store, lambda spans: core.screen(spans, store.settings))
    rows = store.page(None, limit=1000)[0]
    runs = dict(zip((row.run_id for row in rows), store.load(rows), strict=True))
    rng, matched = random.Random(1), set()
    for case in range(140):
        # Small limits take the plans that a large store would.
        monkeypatch.setattr(paging, "_FEW", rng.choice([1, 15, 5000]))
        monkeypatch.setattr(search, "_LISTABLE", rng.choice([1, 5000]))
        sort, caller = paging.SORTS[case % 7], rng.choice([None, Caller("acme"), CALLERS[0]])
        parts = [FILTERS[n] for n in rng.sample([*range(9), rng.randint(9, 13)], rng.randint(0, 2))]
        if sort.startswith("stage") or rng.random() < 0.3:
            parts.append(rng.choice(STAGE_FILTERS))
        chosen = RunFilter(**{key: value for part, _ in parts for key, value in part.items()})
        values = {
            run_id: VALUES[sort](run, chosen.stage)
            for run_id, run in runs.items()
            if all(passes(run) for _, passes in parts)
            and (not caller or caller.tenant == run.caller.tenant)
            and (not caller or caller.app in ("", run.caller.app))
        }
        values = {run_id: value for run_id, value in values.items() if value is not None}
        listed, cursor = [], None
        while not listed or cursor:
            page, cursor = store.page(caller, chosen, 17, cursor, sort)
            listed += [row.run_id for row in page]
            if not page:
                break
        assert sorted(listed) == sorted(values), (chosen, sort)
        assert [values[i] for i in listed] == sorted(values.values(), reverse=True), (chosen, sort)
        matched |= {str(part) for part, _ in parts if listed}
    assert len(matched) == len(FILTERS + STAGE_FILTERS)


@pytest.mark.parametrize("sort", ["newest", "oldest", "cost", "latency", "tokens"])
def test_runs_that_arrive_between_pages_make_none_repeat_or_go_missing(store, sort):
    store.add([span for n in range(9) for span in asked(f"old {n}")])
    listed, cursor = store.page(ME, RunFilter(), 2, None, sort)
    while cursor:
        if len(listed) < 8:
            store.add(asked("new", start_ms=START_MS + 1))
        page, cursor = store.page(ME, RunFilter(), 2, cursor, sort)
        listed += page
    old = [row.input_preview for row in listed if row.input_preview != "new"]
    assert sorted(old) == [f"old {n}" for n in range(9)]


def test_a_cursor_serves_only_the_sort_that_made_it(store):
    store.add(asked("a") + asked("b"))
    _, cursor = store.page(ME, RunFilter(), 1, None, "cost")
    for sort, given in (("newest", cursor), ("latency", cursor), ("newest", "none-1")):
        with pytest.raises(BadInput, match="same sort"):
            store.page(ME, RunFilter(), 1, given, sort)


def test_search_finds_words_and_phrases_in_any_script_and_takes_no_syntax(store):
    texts = [
        "Where is order ORD-1042? It's late",
        "Die Größe im CAFÉ",
        "请问退款什么时候到账",
        "Привет, мир",
        "NOT a_b (x) OR 'y' & z:*",
        "order 1042 of the ord kind",
    ]
    store.add([span for text in texts for span in asked(text, answer="x" * 3000 + " noted")])
    store.add(asked("plain", answer="A zebra\ncrossed", error="quota 77 exceeded"))
    for query, expected in {
        "late WHERE": [0],
        "ord-1042": [0],
        "ord 1042": [0, 5],
        '"order 1042"': [5],
        "it\u2019s": [0],
        "cafe grösse": [1],
        "退款": [2],
        "款退": [],
        "привет": [3],
        "wher": [],
        "wher*": [0],
        "late OR": [],
        "NOT (x) z:* 'y' & \" a_b": [4],
        "x" * 3000: [0, 1, 2, 3, 4, 5],
    }.items():
        assert sorted(found(store, q=query)) == sorted(texts[n] for n in expected), query
    assert found(store, q="crossed") == found(store, q="quota exceeded") == ["plain"]
    chosen = RunFilter(q="zebra")
    assert store.list_items(store.page(ME, chosen)[0], chosen)[0]["snippet"] == "A zebra crossed"
    for query, cause in (("?!", "letter or digit"), ("a " * 65, "64 words")):
        with pytest.raises(BadInput, match=cause):
            found(store, q=query)


def test_a_phrase_is_found_however_late_in_a_long_text_it_stands(store):
    filler = {
        "many": "order the 退 of 款 ord " * 300,  # each of these words, more than 256 times
        "long": " ".join(chr(0x5000 + n % 3000) * 7 for n in range(1900)),  # past position 16,383
    }
    for name, text in filler.items():
        store.add(asked(f"{name} {text}", answer=f"{text} the order ORD-1042 退款 arrived"))
    store.add(asked("short the order ORD-1042 退款 arrived"))
    for query in ('"the order"', "ord-1042", "退款", "退款-arr*", '"the order" "ord 1042 退"'):
        assert sorted(t.split()[0] for t in found(store, q=query)) == ["long", "many", "short"], (
            query
        )
    for query in ('"arrived the"', "1042-ord", "款退", '"退款 arr"', '"he order"'):
        assert found(store, q=query) == [], query


def test_optional_vowel_marks_are_ignored_and_other_marks_belong_to_their_word(store):
    texts = [
        "قال مُحَمَّد",
        "שָׁלוֹם עולם",
        "यह किताब है।",
        "कुतुब मीनार",
        "กินข้าว",
        "กันข้าว",
        "மலர்",
        "love❤️you",
    ]
    store.add([span for text in texts for span in asked(text)])
    for query, expected in {
        "محمد": [0],
        "مُحَمّد": [0],
        "محـــمد": [0],
        "שלום": [1],
        "किताब": [2],
        "है": [2],
        "कुतुब": [3],
        "क": [],
        "कित*": [2],
        "กิน": [4],
        "ข้าว": [4, 5],
        "மலர்": [6],
        "மலர": [],
        "you": [7],
    }.items():
        chosen = RunFilter(q=query)
        items = store.list_items(store.page(ME, chosen)[0], chosen)
        assert sorted(item["snippet"] for item in items) == sorted(texts[n] for n in expected), (
            query
        )


QUESTION = "\n".join(["请问", "Привет 😀 退款"])
IN_JSON = json.dumps({"question": QUESTION})
CHAT = [{"role": "system", "content": "Be brief"}, {"role": "user", "content": QUESTION + "的" * 9}]
ESCAPED = {
    "in a string": json.dumps({"body": IN_JSON}),
    "three deep": json.dumps([json.dumps({"body": IN_JSON})]),
    "encoded twice": json.dumps(IN_JSON),
    "cut in a string": IN_JSON[:-2],
    "cut in a key": IN_JSON[:-1] + ', "options": {"temp',
    "cut in an escape": json.dumps({"messages": CHAT})[:-8] + "...[truncated]",
    "cut inside JSON": json.dumps({"body": IN_JSON[:-2]})[:-2],
}


def test_escaped_json_is_found_and_readable_when_it_is_nested_or_cut_short(store):
    for name, text in ESCAPED.items():
        store.add(asked(text, user_id=name))
    store.add(asked(f"Answer this: {IN_JSON}", user_id="in prose"))
    message = {"llm.input_messages.0.message.role": "user"}
    store.add(trace(llm(more=message | {"llm.input_messages.0.message.content": IN_JSON})))
    rows = store.page(ME, RunFilter(q="请问 привет 退款"))[0]
    assert len(rows) == len(ESCAPED) + 2
    for row in rows:
        assert "请问 Привет 😀 退款" in row.input_preview
        assert row.input_preview.startswith("请问") == (row.user_id in ESCAPED), row.user_id


@pytest.mark.parametrize(
    "text",
    ['"Hi", she said, twice', "[1, and more", '{"a": 1, then prose', r"C:\new\users", "[INFO] x"],
)
def test_text_that_only_resembles_json_is_kept_as_it_is(tmp_path, text):
    with open_store(str(tmp_path / "koji.db")) as store:
        store.add(asked(text))
        assert found(store) == [text]


def test_a_runs_own_input_is_the_newest_turn_and_json_gives_its_values(store):
    turns = [("system", "Be brief"), ("user", "earlier"), ("assistant", "ok"), ("user", "newest")]
    messages = {
        f"llm.input_messages.{n}.message.{key}": value
        for n, turn in enumerate(turns)
        for key, value in zip(("role", "content"), turn, strict=True)
    }
    store.add(trace(llm(more=messages)))
    state = {"messages": [{"type": role, "data": {"content": text}} for role, text in turns]}
    store.add(asked(json.dumps(state)) + asked(json.dumps({"question": "naïve\nthought"})))
    store.add(asked("start " + "filler " * 9000 + "end"))
    assert found(store, q="newest") == ["newest", "newest"]
    assert found(store, q="naive thought") == ["naïve thought"]
    assert found(store, q="earlier") == found(store, q="question") == []
    assert [len(preview) for preview in found(store, q="start end")] == [120]


@pytest.mark.parametrize("content", ["redact", "drop"])
def test_search_sees_only_what_screening_left(db, content):
    with open_store(db, Settings.load(content=content)) as store:
        store.add(core.screen(asked("write to zelda@example.com"), store.settings))
        assert found(store, q="zelda") == []
        assert len(found(store, q="write")) == (content == "redact")
        assert "zelda" not in str(found(store))


def test_a_revised_run_is_found_once_and_by_its_new_text_alone(store):
    said = {"input.value": "draft"}
    root, *rest = asked("final", stage("reply", llm(more=said)))
    store.add(rest)
    store.close_traces([root.trace_id])
    assert found(store, q="draft") == ["draft"]
    store.add([root])
    assert (found(store, q="draft"), found(store, q="final")) == ([], ["final"])


def test_a_place_that_is_no_stage_and_a_skipped_stage_can_be_asked_for(store):
    skipped = span("check", attributes={"koji.stage.name": "check", "koji.stage.skip_reason": "no"})
    store.add(asked("slow", stage("reply", at=(0, 9)), span("SELECT orders", at=(10, 90))))
    store.add(asked("skips", stage("reply"), skipped))
    assert found(store, stage="SELECT orders", stage_min_ms=80) == ["slow"]
    assert found(store, stage="SELECT orders", stage_min_ms=81) == []
    assert found(store, stage="check", stage_status="skipped") == ["skips"]
    assert found(store, stage="check", stage_status="complete") == []
    with pytest.raises(BadInput, match="stage's name"):
        RunFilter(stage_status="failed")


@pytest.mark.parametrize("few", [1, 5000])
def test_a_run_is_chosen_by_its_latest_score_or_else_by_its_calls(store, monkeypatch, few):
    monkeypatch.setattr(paging, "_FEW", few)
    monkeypatch.setattr(scored, "MANY", few)
    store.add([span for name in ("rescored", "call", "none") for span in asked(name)])
    rows = {row.input_preview: row for row in store.page(ME)[0]}
    uid = store.load([rows["call"]])[0].calls[0].uid
    given = [(rows["rescored"].run_id, 0.1), (rows["rescored"].otel_trace_id, 0.9)]
    for at, (target, value) in enumerate([*given, (f"call:{uid}", 0.2)]):
        score = {"koji.score.target": target, "koji.score.value": value}
        store.add(trace(span("score", attributes=score), start_ms=START_MS + at))
    assert found(store, max_score=0.5) == ["call"]
    assert found(store, min_score=0.5) == ["rescored"]
    assert sorted(found(store, min_score=0)) == ["call", "rescored"]


def test_a_pruned_run_leaves_no_word_and_no_name_in_the_file(tmp_path):
    with open_store(str(tmp_path / "koji.db")) as store:
        for n in range(40):
            store.add(asked(f"kept {n}", start_ms=START_MS + HOUR, user_id="stays"))
            if n == 20:
                store.add(asked("xylophonist", user_id="quixotic", koji_label_team="zanzibar"))
            store.sweep()
        secrets = b"xylophonist", b"quixotic", b"zanzibar"

        def left():
            store.database.wipe()
            return [word for word in secrets if word in Path(store.database.location).read_bytes()]

        assert left() == list(secrets)
        store.prune(before_ms=START_MS + HOUR // 2)
        store.purge_search()
        assert left() == []
        assert len(found(store, q="kept")) == 40


def test_tracellms_ranges_count_and_list_what_a_plain_loop_would(store, monkeypatch):
    run_cases.fill(store, list, 60)
    store.add(asked("still running")[1:], CALLERS[0])
    rng = random.Random(5)
    for _ in range(60):
        monkeypatch.setattr(documents, "_FEW", rng.choice([1, 5000]))
        caller, status = (
            rng.choice([Caller("acme")] * 3 + [CALLERS[0]]),
            rng.choice([None, "failed"]),
        )
        ms = [rng.choice([None, None, bound]) for bound in rng.choice([(1, 8800), (75, 3000)])]
        tokens = [
            rng.choice([None, None, bound]) for bound in rng.choice([(120, 4900), (121, 900)])
        ]
        expected = [
            row
            for row in store.page(caller, limit=1000)[0]
            if row.status in ([status] if status else ["complete", "failed"])
            and (ms[0] or 0) <= row.duration_ms <= (ms[1] or 10**9)
            and (tokens[0] or 0) <= row.token_count <= (tokens[1] or 10**9)
        ]
        chosen = documents.DocumentFilter(status, None, None, None, None, None, *ms, *tokens)
        assert store.documents.newest(caller, chosen, 5) == (len(expected), expected[:5])
