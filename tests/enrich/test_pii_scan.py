"""The prefilters and the cache change how long a scan takes, and never what it finds."""

import base64
import json
import pickle
import random
import re
import subprocess
import sys
import unicodedata

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from otel_koji.enrich.pii import Detector, cache, spelling, widening
from otel_koji.enrich.pii import detector as built_in
from otel_koji.enrich.pii.prefilter import PatternFilter, PositionFilter
from otel_koji.enrich.pii.rules import RULES
from otel_koji.enrich.pii.widening import can_see
from tests.support.pii_cases import EMAIL, FOUND, IN_CONTEXT, NOT_FOUND

VALUES = [value for _, value in FOUND] + [frame.format(value) for _, frame, value in IN_CONTEXT]
GLUE = [
    *("Bearer ", '"api_key": "', "a1B2c3D4e5" * 3, "==", "fe80:0:0:0:0:0:0:10", "phone", "version"),
    *('{"', "{", '"', "\\", "\\\\", "\\n", "\\u00e9", "\\u0040", "\\ud83d", "\0", "?", " ", "-"),
    *("é", "e\u0301", "\u212a", "\xa0", "\u2013", "电话", "😀", "E-1234", "José", "order ", "://"),
    *("Тел. ", "手机号", "13800138000", "счёт", "\ud83d", "\\U0001f600", "\\users"),
]
NOISE = "0123456789" * 3 + " .-+():@ABDEabsk_é\n"
OWN = [
    {},
    {"staff": r"\bE-\d{4}\b", "name": "(?i)josé|k\\w"},
    {"whole": r"^\W.*\d$", "twice": r"(\d)\1(?=-)", "quoted": r'(?<=")\w+ \w+'},
]


def text_of(chance):
    def part():
        kind = chance.choice([VALUES, VALUES, NOT_FOUND, GLUE, GLUE, GLUE, None])
        if kind is None:
            return "".join(chance.choices(NOISE, k=chance.randrange(25)))
        value = chance.choice(kind)
        return value if chance.random() < 0.8 else value[chance.randrange(len(value)) :]

    return "".join(part() for _ in range(chance.randint(1, 5)))


@pytest.fixture(params=["RE2", "no RE2", "no re._parser"])
def engine(request, monkeypatch):
    if request.param == "RE2":
        pytest.importorskip("re2")
    elif request.param == "no RE2":
        monkeypatch.setitem(sys.modules, "re2", None)
    else:
        monkeypatch.setattr(widening, "_parser", None)
    for compiled in (filters := (built_in._position_filter, built_in._pattern_filter)):
        compiled.cache_clear()
    assert bool(built_in._position_filter()) == (request.param == "RE2")
    yield request.param
    for compiled in filters:
        compiled.cache_clear()


@pytest.mark.parametrize("patterns", OWN, ids=["built in", "local", "far-reaching"])
def test_the_fast_scan_finds_exactly_what_the_plain_patterns_find(patterns, engine, monkeypatch):
    monkeypatch.setattr(cache, "_WORTH_CACHING", 30)
    monkeypatch.setattr(cache, "_WORTH_CUTTING", 0)
    monkeypatch.setattr(cache, "GENERATION", 200)
    chance, detector, history, findings = random.Random(0), Detector(patterns), [], 0
    for _ in range(150):
        history = [*history[-3:], {"role": "user", "content": text_of(chance)}]
        request = json.dumps({"messages": history}, ensure_ascii=chance.random() < 0.5)
        texts = {request, json.dumps([request]), *(message["content"] for message in history)}
        texts.add(unicodedata.normalize("NFD", text_of(chance)))
        plainly = {text: found for text in texts if (found := detector.find_plainly(text))}
        assert detector.scan(texts) == plainly
        findings += sum(map(len, plainly.values()))
    assert findings > 500


ATOMS = [
    r"\d",
    r"\w",
    r"\W",
    r"\s",
    r"\S",
    ".",
    "k",
    "é",
    "\u017f",
    "[^a]",
    "[a-é]",
    r"[^\W\d]",
    r"\?",
]
ATOMS += [r"\b", r"\B", "^", "$", r"\Z", r"(?<!\w)", r"(?!\d)", "(?<=a)", "(?![é?])", r"(.)\1"]
PATTERNS = st.recursive(
    st.sampled_from(ATOMS),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            ["{}{}", "{}|{}", "(?:{})+{}", "(?:{}){{,2}}{}", "(?i:{}){}", "(?a:{}){}", "(?>{}){}"]
        ),
        inner,
        inner,
    ),
    max_leaves=5,
)
TEXTS = st.lists(st.text("akKsS1٣é\u212a ?\n\v\0😀", max_size=6), max_size=4)


@settings(max_examples=400, derandomize=True, deadline=None)
@given(PATTERNS, TEXTS)
def test_re2_passes_every_position_where_any_pattern_matches(source, texts):
    pytest.importorskip("re2")
    pattern = re.compile(source)
    candidates = PositionFilter([pattern]).candidates(texts)
    passed = {(index, start) for index, found in candidates for start, _ in found}
    for index, text in enumerate(texts):
        assert {(index, m.start()) for m in pattern.finditer(text) if m[0]} <= passed


@settings(max_examples=200, derandomize=True, deadline=None)
@given(PATTERNS, TEXTS)
def test_no_pattern_is_ruled_out_for_a_text_that_it_matches(source, texts):
    pattern = re.compile(source)
    prefilter = PatternFilter([pattern])
    for text in texts:
        assert prefilter.possible(text) or not any(m[0] for m in pattern.finditer(text))


@pytest.mark.parametrize("word", ["счёт", "价格", "ราคา", "سعر", "মূল্য", "giá"])
def test_figures_beside_words_of_any_script_never_reach_the_slow_patterns(word):
    text = f"{word} 12345.67 {word}{word}98765.43 {word}"
    patterns = [re.compile(rule.pattern, re.ASCII) for rule in RULES]
    assert PatternFilter(patterns).possible(text) == []
    assert PatternFilter(patterns).possible(f"{text} 电话13800138000") != []


ESCAPE = re.compile(r'\\{1,8}(u[0-9a-fA-F]{4}|["ntrbf/])')
PIECES = [*'\\\\\\"ntu/U é电😀', "\\" * 7, "u00e9", "u005c", "u006e", "ud83d", "u12", "U0001f600"]


@settings(max_examples=500, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from(PIECES), max_size=20).map("".join))
def test_each_escape_is_read_once_and_a_finding_covers_all_of_it(text):
    read = spelling.readable(text)
    assert read == ESCAPE.sub(lambda match: json.loads(f'"\\{match[1]}"'), text)
    letters = [(n, n + 1, "") for n in range(len(read))]
    written = [(*match.span(), "") for match in re.finditer(f"{ESCAPE.pattern}|.", text)]
    assert spelling.as_written(letters, text) == written
    assert spelling.as_written(letters[-1:], text) == written[-1:]


def test_no_built_in_pattern_reads_across_a_cut():
    assert [rule.pattern for rule in RULES if can_see(re.compile(rule.pattern), "{")] == []


class Counting:
    def __init__(self):
        self.characters = 0

    def __call__(self, texts):
        self.characters += sum(map(len, texts))
        return {}


def test_an_agents_history_is_searched_once_however_often_it_is_quoted():
    chance, search, history = random.Random(0), Counting(), []
    cached = cache.CachedSearch(search, in_pieces=True)
    for _ in range(100):
        history.append({"role": "tool", "content": json.dumps({"id": chance.randbytes(300).hex()})})
        request = json.dumps({"messages": history, "model": "gpt-4o"})
        cached.find({request, *(message["content"] for message in history)}, "a")
    assert search.characters < 3.1 * len(request)  # alone, quoted last, and quoted before another


def test_one_tenant_gains_nothing_from_what_another_sent():
    cached = cache.CachedSearch(search := Counting(), in_pieces=True)
    for tenant in "aab":
        cached.find({"12345" * 100}, tenant)
    assert search.characters == 1000


def test_the_cache_is_bounded_and_holds_no_text(monkeypatch):
    monkeypatch.setattr(cache, "GENERATION", 100)
    cached = cache.CachedSearch(Counting(), in_pieces=True)
    sizes = []
    for number in range(2000):
        cached.find({f"private {n:100}" for n in (number, number - 150)}, "a")
        sizes.append(len(kept := pickle.dumps(cached)))
        assert b"private" not in kept
    assert max(sizes[1000:]) <= 1.1 * max(sizes[:400])


def test_an_image_is_left_whole_and_an_address_beside_it_is_found():
    image = base64.b64encode(random.Random(0).randbytes(3_000_000)).decode()
    text = json.dumps([{"url": f"data:image/png;base64,{image}"}, {"text": EMAIL}])
    assert Detector().redact(text) == text.replace(EMAIL, "[REDACTED:email]")


def test_a_pattern_with_nested_repeats_is_not_tried_where_it_cannot_match():
    assert Detector({"slow": r"(\w+\s?)+!"}).find("é" + "a" * 100) == []


def test_a_pattern_too_large_for_the_prefilter_still_works():
    pattern = r"(?:(?:(?:(?:\d-){20}x){20}y){20}z){20}|E-\d{4}"
    assert PatternFilter([re.compile(pattern)]).possible("anything") == [0]
    assert Detector({"staff": pattern}).redact("E-1234") == "[REDACTED:staff]"


def test_a_detector_reaches_a_worker_process_with_its_patterns():
    copy = pickle.loads(pickle.dumps(Detector({"staff": re.compile(r"e-\d+", re.IGNORECASE)})))
    assert copy.redact("E-1234") == "[REDACTED:staff]"


def test_a_child_forked_during_a_scan_can_scan():
    program = """
import base64, os, signal, threading
from otel_koji.enrich.pii import Detector

def scan():
    Detector().find(base64.b64encode(os.urandom(200_000)).decode())

def keep_scanning():
    while True:
        scan()

threading.Thread(target=keep_scanning, daemon=True).start()
for _ in range(10):
    if not (child := os.fork()):
        signal.alarm(30)
        scan()
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0
os._exit(0)
"""
    subprocess.run([sys.executable, "-W", "ignore", "-c", program], check=True, timeout=120)
