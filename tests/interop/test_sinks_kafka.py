import json
import random
import secrets

import pytest
from confluent_kafka import Consumer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic
from msgspec.structs import replace

from otel_koji.errors import Unavailable
from otel_koji.runs.model import Caller
from tests.interop.sink_outages import feed_through_a_crash
from tests.support.servers import Kafka, wait_for
from tests.support.sink_cases import (
    converted,
    corpus_runs,
    revised,
    run_application,
    small_run,
    small_trace,
    unordered,
    withdrawn,
    write,
)


class Topic:
    def __init__(self, broker):
        self.name = secrets.token_hex(6)
        self.url = f"kafka://{broker.bootstrap}/{self.name}"
        self._client = {"bootstrap.servers": broker.bootstrap, "enable.metrics.push": False}

    def create(self, **config):
        admin = AdminClient(self._client)
        admin.create_topics([NewTopic(self.name, 2, config=config)])[self.name].result(30)

    def messages(self):
        consumer = Consumer(self._client | {"group.id": "test", "enable.auto.commit": False})
        try:
            partitions = [TopicPartition(self.name, number, 0) for number in range(2)]
            count = sum(consumer.get_watermark_offsets(p, 30)[1] for p in partitions)
            consumer.assign(partitions)
            found = []
            wait_for(lambda: found.extend(consumer.consume(500, 0.2)) or len(found) >= count)
            return found
        finally:
            consumer.close()

    def rows(self):
        """The latest under each key, as compaction would leave them."""
        return list({m.key(): json.loads(m.value()) for m in self.messages()}.values())


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with Kafka(tmp_path_factory.mktemp("kafka")) as server:
        yield server


@pytest.fixture
def topic(broker):
    return Topic(broker.start())


@pytest.mark.parametrize("shape", ["koji", "calls"])
def test_the_messages_equal_convert(topic, shape):
    assert write(f"{topic.url}?format={shape}", corpus_runs()) == []
    assert unordered(topic.rows()) == unordered(converted(shape))


def test_a_revision_follows_its_run_under_one_key_and_tenants_have_their_own(topic):
    run = small_run()
    write(topic.url, [run, revised(run), replace(run, caller=Caller("acme"))])
    found = sorted(topic.messages(), key=lambda message: message.key())
    name = run.otel_trace_id + "0" * 16
    assert [(m.key().decode(), dict(m.headers())["koji-revision"]) for m in found] == [
        (f"acme/{name}", b"0"),
        (f"default/{name}", b"0"),
        (f"default/{name}", b"1"),
    ]


def test_a_message_too_large_for_the_topic_neither_blocks_nor_repeats_the_rest(topic):
    topic.create(**{"max.message.bytes": "20000"})
    large = small_run(summary={"noise": random.Random(6).randbytes(30_000).hex()})
    others = [small_run() for _ in range(9)]
    refused = write(f"{topic.url}?linger.ms=200", [*others[:5], large, *others[5:]])
    assert [run for run, reason in refused if "too large" in reason] == [large]
    stored = sorted(json.loads(message.value())["otel_trace_id"] for message in topic.messages())
    assert stored == [run.otel_trace_id for run in others]


def test_a_failed_sign_in_is_an_outage_that_says_why_and_logs_no_password(topic, capfd, caplog):
    caplog.set_level("DEBUG")
    options = "security.protocol=SASL_PLAINTEXT&message.timeout.ms=3000&debug=all"
    with pytest.raises(Unavailable, match="SASL") as outage:
        write(f"{topic.url.replace('//', '//ann:hunter2@')}?{options}", [small_run()])
    assert "SASL" in caplog.text
    assert "hunter2" not in f"{outage.value} {caplog.text} {capfd.readouterr()}"


@pytest.mark.parametrize("manner", ["exits", "forks"])
def test_an_application_produces_in_process(topic, manner):
    topic.create()
    ids, _ = run_application(manner, sinks=[topic.url])
    assert sorted(row["trace"]["trace_id"] for row in topic.rows()) == ids


def test_a_crash_of_the_broker_loses_nothing(broker, topic, tmp_path):
    poison = small_trace(summary={"text": "x " * 600_000})
    feed_through_a_crash(tmp_path, broker, f"{topic.url}?message.timeout.ms=3000", poison)
    assert unordered(topic.rows()) == unordered(converted())


def test_a_withdrawn_run_gets_a_tombstone(topic):
    run = small_run()
    write(topic.url, [run], [withdrawn(run)])
    first, last = topic.messages()
    assert (last.key(), last.value()) == (first.key(), None)
