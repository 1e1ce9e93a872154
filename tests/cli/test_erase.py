"""What is erased is gone from every table, and from every byte of an SQLite store's files."""

import json
import random
import sqlite3
import string
from contextlib import closing
from pathlib import Path

import pytest

from otel_koji import attributes as koji
from otel_koji.errors import Unavailable
from otel_koji.runs.model import Caller
from otel_koji.spans.record import Event, Span
from otel_koji.store import RunFilter, open_store
from otel_koji.store.engines import sqlite
from otel_koji.store.records.words import _SPELLINGS
from otel_koji.store.state.alerts import Alert, Alerts
from otel_koji.store.write import erasure
from tests.stores.write import restore
from tests.support.api_cases import FEEDBACK, post, score
from tests.support.collectors import Collector, cli, cli_rows
from tests.support.crashes import Senders
from tests.support.run_cases import asked
from tests.support.servers import wait_for
from tests.support.span_trees import START_MS, llm, span, stage, trace

NOW_NS = START_MS * 10**6


class Person:
    """Each thing that a user leaves in a store is a word of its own."""

    PARTS = (
        "user session request label agent model prompt answer error stage response log judge "
        "note trace"
    )

    def __init__(self, seed):
        rng = random.Random(seed)
        self.words = {
            part: "".join(rng.choices(string.ascii_lowercase, k=20)) for part in self.PARTS.split()
        }
        self.words["trace"] = rng.randbytes(16).hex()
        vars(self).update(self.words)

    def run(self, calls=1):
        who = {"user.id": self.user, "session.id": self.session, koji.REQUEST_ID: self.request}
        text = {"input.value": f"about {self.prompt}", "output.value": self.answer}
        chats = [
            llm(model=self.model, id=f"{self.response}{n or ''}", more=text) for n in range(calls)
        ]
        step = stage(self.stage, *chats, span(self.error), error=f"no {self.error}")
        top = span(
            "root", step, attributes=who | text | {"koji.label.team": self.label}, error="failed"
        )
        return trace(top, trace_id=self.trace, service=self.agent)

    def everything(self, calls=1):
        """The run, a log record in it, and three traces beside it that make no run."""
        spans = self.run(calls)
        verdict = {"gen_ai.response.id": self.response, "gen_ai.evaluation.name": self.judge}
        verdict |= {"gen_ai.evaluation.score.value": 1}
        scoring = {koji.SCORE_TARGET: self.trace, koji.SCORE_VALUE: 1, koji.SCORE_BY: self.judge}

        def apart(digit, attributes, *events):
            ids = digit + self.trace[:31], digit * 16, ""
            return Span(*ids, "GET", NOW_NS, NOW_NS, attributes, events=list(events))

        said = Event("gen_ai.user.message", NOW_NS, {"content": self.log})
        ids = self.trace, "f" * 16, spans[2].span_id
        return [
            *spans,
            Span(*ids, said.name, NOW_NS, NOW_NS, {koji.LOG: True}, events=[said]),
            apart("1", {koji.LOG: True}, Event("gen_ai.evaluation.result", NOW_NS, verdict)),
            apart("2", scoring),
            apart("3", {"user.id": self.user, "session.id": self.session, "url": self.prompt}),
        ]

    def found_in(self, data):
        # The search index leaves out a word's first letters where the word before has the same.
        return {part for part, word in self.words.items() if word[4:].encode() in data}


def bytes_of(db):
    """An SQLite store's files as they lie; of Postgres, every row that is still alive."""
    if "://" not in db:
        return b"".join(path.read_bytes() for path in Path(db).parent.glob(f"{Path(db).name}*"))
    with open_store(db) as store, store.database.read() as session:
        tables = session.run("SELECT tablename FROM pg_tables WHERE schemaname = 'public'")
        return repr([session.run(f"SELECT * FROM {table}") for (table,) in tables]).encode()


def packed(db):
    """Compressed text would hide from a search for words, so pieces of it are sought as it is."""
    with open_store(db) as store, store.database.read() as session:
        rows = session.run("SELECT spans FROM koji_fragments UNION SELECT texts FROM koji_texts")
    return {blob for (blob,) in rows}


def figures(store):
    store.sweep()
    stats = [store.stats(None, by) for by in ("run", "stage", "model")]
    counts = [{name: (s["count"], s["prompt_tokens"]) for name, s in by.items()} for by in stats]
    spent = [
        store.spenders(None, by, None, None, None)[0] for by in ("user", "session", "label.team")
    ]
    errors = store.errors(None, None, None, None)[0]
    with store.database.read() as session:
        counts.append(sorted(session.run("SELECT kind, agent_id, stage, model FROM koji_counters")))
    return counts, [sorted((s["name"], s["runs"]) for s in by) for by in spent], len(errors)


def test_nothing_of_a_person_stays_and_everything_of_the_others_does(tmp_path, db):
    gone, others = Person("gone"), [Person(number) for number in range(40)]
    with open_store(db) as store:
        store.outbox("sink", takes_spans=False), store.outbox("forward", takes_spans=True)
        for other in others[:20]:
            store.add(other.everything())
        for one in reversed(gone.everything(calls=70)):  # each revision leaves old pages behind
            store.add([one])
            store.sweep()
        for other in others[20:]:
            store.add(other.everything())
        store.sweep(catch_up=True)
        for person in (gone, others[0]):
            alert = Alert("dear", "default", person.user)
            Alerts(store.database).change(
                alert, fires=True, message=json.dumps({"alert": alert._asdict()})
            )
        assert len(store.page(None, RunFilter(q=gone.prompt))[0]) == 1
    before, blobs = bytes_of(db), packed(db)
    assert gone.found_in(before) >= set(gone.words) - {"note"}

    words = "erase", "--db", db, "--user", gone.user
    listed = cli("erase", "--db", db, "--session", gone.session)
    assert gone.user in listed.stdout and len(listed.stdout.splitlines()) == 2
    assert "would erase 1 run, 77 spans" in listed.stderr and "queued deliveries" in listed.stderr
    assert packed(db) == blobs

    assert "erased 1 run, 77 spans" in cli(*words, "--yes").stderr
    after, erased = bytes_of(db), blobs - packed(db)
    assert gone.found_in(after) == set()
    if "://" not in db:
        assert sum(blob[-24:] in before for blob in erased) > 70
        assert not any(blob[-24:] in after for blob in erased)
    with open_store(db) as store, open_store(str(tmp_path / "fresh.db")) as fresh:
        for other in others:
            fresh.add(other.everything())
            assert len(store.page(None, RunFilter(q=other.prompt, min_score=1))[0]) == 1
        assert figures(store) == figures(fresh)
        assert len(Alerts(store.database).unsent("dear")) == 1
    assert "nothing in the store" in cli(*words, "--yes").stderr


def test_a_running_collector_erases_by_its_api_and_beside_the_command_and_loses_nothing_else(
    tmp_path,
):
    people = by_api, by_command, kept = Person(1), Person(2), Person(3)
    with Collector(tmp_path, "--forward", "grpc://127.0.0.1:1", "--workers", 2) as collector:
        with Senders(collector, seed=3, pause=0.05) as senders:
            for person in people:
                collector.send(person.everything())
                score(collector, person.trace, 0.5)
                entry = {"output": person.note, "metadata": {"run": person.trace}}
                post(collector, FEEDBACK, {"task_name": "t", **entry})
                wait_for(lambda p=person: collector.get("/v1/traces", q=p.answer)["items"])
                collector.get(f"/v1/traces/{person.trace}", format="otlp")
            assert "--scope erase" in post(collector, "/v1/erase", {}, status=403)["detail"]
            cli("erase", "--db", collector.db, "--user", by_command.user, "--yes")
            assert by_command.found_in(bytes_of(collector.db)) == set()
            collector.get(f"/v1/traces/{by_command.trace}", format="otlp", status=404)
            senders.wait_for_more()

        with open_store(collector.db) as store:
            key, rival, app = (
                store.keys.create(*owner, ["erase"])[1]
                for owner in (("default", ""), ("rival", ""), ("default", "other"))
            )
        asked = {"user_id": by_api.user}
        for stranger in (rival, app):
            assert (
                post(collector, "/v1/erase", asked | {"confirm": True}, stranger, 200)["spans"] == 0
            )
        for bad in ({}, asked | {"run_id": "x"}, {"user_id": " "}, asked | {"confirm": "no"}):
            post(collector, "/v1/erase", bad, key, 400)
        listed = post(collector, "/v1/erase", asked, key, 200)
        assert (listed["erased"], len(listed["runs"]), listed["feedback"]) == (False, 1, 1)
        assert by_api.found_in(str(listed).encode()) == {"trace"}
        done = post(collector, "/v1/erase", asked | {"confirm": True}, key, 200)
        assert done == listed | {"erased": True}
        assert by_api.found_in(data := bytes_of(collector.db)) == set()
        assert kept.found_in(data) >= set(kept.words) - {"log"}
    stored = {
        row["trace_id"] for row in cli_rows("export", "--db", collector.db, "--format", "summary")
    }
    assert stored >= {trace_id for trace_id, _ in senders.acknowledged} | {kept.trace}


def test_a_user_is_found_on_any_span_and_runs_that_share_the_trace_are_named(tmp_path):
    def pipeline(user, *inner):
        return span("p", stage("a", *inner), attributes={koji.PIPELINE_NAME: "p", "user.id": user})

    with open_store(str(tmp_path / "koji.db")) as store:
        store.add(trace(span("batch", pipeline("ann"), pipeline("bo"))))
        store.add(trace(pipeline("cy", llm(more={"metadata": '{"user_id": "ann"}'}))))
        store.add(trace(pipeline("anna")))
    listed = cli("erase", "--user", "ann", "--yes", cwd=tmp_path).stdout.splitlines()[1:]
    assert sorted((line.split()[4], "its trace" in line) for line in listed) == [
        *(("ann", False), ("bo", True), ("cy", True))
    ]
    assert [row["user_id"] for row in cli_rows("export", "--format", "summary", cwd=tmp_path)] == [
        "anna"
    ]


@pytest.mark.parametrize(
    "user", [70_000, -5, "Zoë O'Neil", "山田", 'a"b/c', "x" * 300], ids=lambda u: str(u)[:9]
)
def test_an_id_is_found_however_a_span_spells_it(tmp_path, user):
    with open_store(str(tmp_path / "koji.db")) as store:
        for attributes in ({"enduser.id": user}, {"metadata": json.dumps({"userId": user})}, {}):
            store.add(trace(span("GET", attributes=attributes | {"url": str(user)})))
        doomed = erasure.find(store.database, None, "user_id", str(user))
    assert (doomed.runs, sorted(doomed.traces)) == ([], [1, 2])


def test_an_id_that_several_tenants_or_runs_have_erases_nothing_until_one_is_chosen(db):
    person = Person(0)
    with open_store(db) as store:
        for tenant in ("acme", "rival"):
            store.add(person.everything(), Caller(tenant))
        store.add(trace(llm(more={koji.REQUEST_ID: person.request})), Caller("acme"))
        words = "erase", "--db", db, "--yes"
        assert "acme, rival each" in cli(*words, "--user", person.user, status=1).stderr
        assert "several runs" in cli(*words, "--run", person.request, status=1).stderr
        assert len(store.page(None)[0]) == 3

        (row,) = store.page(Caller("rival"))[0]
        for name in (row.run_id, row.koji_trace_id, row.otel_trace_id.upper(), row.request_id):
            doomed = erasure.find(store.database, Caller("rival"), "run_id", name)
            assert (doomed.runs, len(doomed.verdicts)) == ([row], 2)
        cli(*words, "--run", row.koji_trace_id, "--tenant", "rival")
        assert [row.tenant for row in store.page(None)[0]] == ["acme", "acme"]


def test_a_run_that_version_1_stored_leaves_no_byte(tmp_path):
    rows = restore(db := str(tmp_path / "koji.db"), 1)["printed"]["summary"]
    gone = next(row["trace_id"] for row in rows if row["pii"])
    assert gone.encode() in bytes_of(db)
    cli("erase", "--db", db, "--run", gone, "--yes")
    assert gone.encode() not in bytes_of(db)
    assert len(cli_rows("export", "--db", db)) == len(rows) - 1


def test_a_reader_that_keeps_old_pages_is_reported_and_erasing_again_finishes(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(sqlite, "_WIPE_SECONDS", 0.2)
    person, db = Person(0), str(tmp_path / "koji.db")

    with open_store(db) as store:
        store.add(person.everything())
        with closing(sqlite3.connect(db, isolation_level=None)) as reader:
            reader.executescript("BEGIN; SELECT * FROM koji_runs")
            with pytest.raises(Unavailable, match=r"a long read.*Run erase again"):
                erase_user(store, person)
        assert person.found_in(bytes_of(db))
        erase_user(store, person)
        assert person.found_in(bytes_of(db)) == set()


def erase_user(store, person):
    doomed = erasure.find(store.database, None, "user_id", person.user)
    erasure.erase(store.database, doomed, store.purge_search)


def test_no_word_stays_of_runs_that_a_late_span_revised(tmp_path):
    rng, db = random.Random(1), str(tmp_path / "koji.db")
    people = [Person(number) for number in range(24)]
    with open_store(db) as store:
        for person in people:
            root, *others, late = person.run(calls=2)
            store.add([root, *others])
            store.sweep()
            if rng.random() < 0.5:
                store.add([late])
                store.sweep()
        for person in rng.sample(people, len(people)):
            assert len(store.page(None, RunFilter(q=person.prompt))[0]) == 1
            erase_user(store, person)
            assert person.found_in(bytes_of(db)) == set()


@pytest.mark.parametrize("deleted_first", [False, True])
def test_no_word_stays_that_a_python_with_other_unicode_tables_indexed(
    tmp_path, monkeypatch, deleted_first
):
    gone, kept, db = Person(0), Person(1), str(tmp_path / "koji.db")
    letter = "\U00011f04"  # of the Kawi script: a letter from Python 3.12, and unassigned before
    with open_store(db) as store:
        monkeypatch.setitem(_SPELLINGS, ord(letter), letter)
        for person in (gone, kept):
            store.add(asked(letter.join([person.prompt] * 40), user_id=person.user))
        store.sweep()
        monkeypatch.setitem(_SPELLINGS, ord(letter), " ")
        if deleted_first:
            store.prune(before_ms=2**60)
            assert store.page(None, RunFilter(q=f"{gone.prompt}*"))[0] == []
        erase_user(store, gone)
        assert gone.found_in(bytes_of(db)) == set()
        assert len(store.page(None, RunFilter(q=kept.prompt))[0]) == (not deleted_first)


def test_pruning_takes_each_word_out_of_the_index_also_after_an_erasure(tmp_path):
    with open_store(str(tmp_path / "koji.db")) as store:
        store.add(asked("Größe 退款 مُحَمَّد") + Person(0).run())
        erase_user(store, Person(0))
        store.add(asked("plain words"))
        store.sweep()
        with store.database.write() as session:
            session.run("CREATE VIRTUAL TABLE indexed_terms USING fts5vocab(koji_search, row)")
            assert {("grosse",), ("plain",)} < set(session.run("SELECT term FROM indexed_terms"))
        store.prune(before_ms=2**60)
        with store.database.read() as session:
            assert session.run("SELECT term FROM indexed_terms") == []


def test_a_score_that_names_a_runs_former_id_is_erased_with_the_run(tmp_path):
    person, db = Person(0), str(tmp_path / "koji.db")
    pipeline = {koji.PIPELINE_NAME: "p", "user.id": person.user}
    root, *others = trace(span("root", stage("reply", llm()), attributes=pipeline))
    with open_store(db) as store:
        store.add(others)
        store.close_traces([root.trace_id])
        (before,) = store.page(None)[0]
        given = {koji.SCORE_TARGET: before.run_id, koji.SCORE_VALUE: 1, koji.SCORE_BY: person.judge}
        store.add([*trace(span("score", attributes=given)), root])
        assert store.page(None)[0][0].run_id != before.run_id
        erase_user(store, person)
    assert not any(packed(db)) and person.found_in(bytes_of(db)) == set()


def test_no_order_of_adding_and_erasing_leaves_a_word_behind(tmp_path):
    rng, db, present = random.Random(0), str(tmp_path / "koji.db"), []
    with open_store(db) as store:
        for turn in range(25):
            for number in range(rng.choice([0, 1, 1, 12])):
                present.append(person := Person(f"{turn} {number}"))
                store.add(person.everything())
                if rng.random() < 0.7:
                    store.sweep()
            if present:
                gone = present.pop(rng.randrange(len(present)))
                doomed = erasure.find(store.database, None, "session_id", gone.session)
                erasure.erase(store.database, doomed, store.purge_search)
                assert gone.found_in(bytes_of(db)) == set()
        assert present and all(store.page(None, RunFilter(q=one.answer))[0] for one in present)
