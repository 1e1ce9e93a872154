"""Every writer masks as its store does, unless it is asked to do otherwise."""

from dataclasses import replace

import pytest

import otel_koji
from otel_koji.settings import Settings
from otel_koji.store import open_store
from tests.support.collectors import Collector, body_of, cli
from tests.support.pii_cases import EMAIL
from tests.support.servers import wait_for
from tests.support.span_trees import llm, span, stage, trace

TEXT = f"{EMAIL} E-1234 T-99"
MASKED = "[REDACTED:email] [REDACTED:staff] T-99"
STAFF = {"staff": r"E-\d{4}"}


def spans():
    return trace(span("root", stage("map", llm(more={"input.value": TEXT}))))


def stored_texts(db):
    with open_store(db) as store:
        runs = [run for rows in store.scan(None) for run in store.load(rows)]
    return [text for run in runs for s in run.spans if (text := s.attributes.get("input.value"))]


def govern(db, **chosen):
    settings = Settings.load(**chosen)
    with open_store(db, replace(settings, governs=True)) as store:
        store.save_settings()


def policy(db, **chosen):
    with open_store(db, Settings.load(**chosen) if chosen else None) as store:
        return store.settings.content, list(store.settings.detector.patterns), store.settings.labels


def test_import_and_a_restarted_collector_mask_as_the_collector_did(tmp_path):
    patterns, file, sink = tmp_path / "p.toml", tmp_path / "spans.pb", tmp_path / "sink.jsonl"
    patterns.write_text(r"staff = 'E-\d{4}'")
    to_sink = "--sink", f"jsonl:{sink}?format=otlp"
    with Collector(tmp_path, "--content", "redact", "--pii-patterns", patterns, *to_sink) as first:
        file.write_bytes(body_of(spans()))
        cli("import", file, "--db", first.db)
        wait_for(lambda: sink.exists() and MASKED in sink.read_text())
        file.write_bytes(body_of(spans()))
        cli("import", file, "--db", first.db, "--content", "keep", "--long-ids")
        first.stop()
    cli("rebuild", "--db", first.db)
    with Collector(tmp_path) as second:
        second.send(spans())
        assert "content redact" in second.log
    assert stored_texts(first.db) == [MASKED, TEXT, MASKED]


def test_the_store_sink_masks_as_its_store_does_and_other_sinks_are_left_alone(db):
    lines = []
    url = db if db.startswith("postgres") else f"sqlite:///{db}"
    processor = otel_koji.configure([url, lines.append])
    for chosen in ({}, {"content": "redact", "pii_patterns": STAFF}):
        govern(db, **chosen)
        with otel_koji.pipeline("p"), otel_koji.stage("map") as current:
            current.summary(to=TEXT)
        assert processor.force_flush()
    processor.shutdown()
    with open_store(db) as store:
        stored = [row.line for rows in store.scan(None) for row in rows]
    assert [line["trace"]["stages"][0]["summary_json"]["to"] for line in stored] == [TEXT, MASKED]
    assert {line["trace"]["stages"][0]["summary_json"]["to"] for line in lines} == {TEXT}


def test_only_a_collector_changes_what_a_collector_chose(db):
    govern(db, content="redact", pii_patterns=STAFF, labels=["team"])
    more = {"pii_patterns": {"ticket": r"T-\d+"}, "labels": ["plan"]}
    assert policy(db, content="drop", **more) == ("drop", ["staff", "ticket"], ("plan", "team"))
    assert policy(db, content="keep", pii_patterns={}) == ("keep", [], ("plan", "team"))
    assert policy(db) == ("redact", ["staff"], ("plan", "team"))
    govern(db, **more)
    assert policy(db) == ("redact", ["ticket"], ("plan",))
    govern(db, content="keep", pii_patterns={})
    assert policy(db) == ("keep", [], ("plan",))


@pytest.mark.parametrize("later", ["keep", "redact"])
def test_a_store_with_no_collector_keeps_the_strictest_that_was_asked_for(db, later):
    policy(db, content="drop", pii_patterns=STAFF)
    assert policy(db, content=later)[0] == later
    assert policy(db) == ("drop", ["staff"], ())
