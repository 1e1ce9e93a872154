"""`kafka://broker:9092/topic`: a message for each row, confirmed by every in-sync replica."""

import ctypes
import logging
import os
import re
import weakref
from collections.abc import Sequence
from functools import cache, partial
from typing import Any
from urllib.parse import unquote

from otel_koji.errors import BadInput, Unavailable, import_extra
from otel_koji.formats import Format
from otel_koji.runs.model import Run
from otel_koji.settings import Settings
from otel_koji.sinks.base import SomeRefused
from otel_koji.sinks.messages import Message, headers, messages
from otel_koji.urls import SinkUrl

driver = import_extra("confluent_kafka", "kafka")

_ADDRESS = re.compile(r"//(?:([^:/]*):(.*)@)?([^/@\s]+)/([\w.-]{1,249})", re.ASCII)
_DEFAULTS = {
    "client.id": "otel-koji",
    "enable.idempotence": "true",
    "compression.type": "zstd",
    "partitioner": "murmur2_random",  # as Java's producer places a key
    "message.timeout.ms": "15000",
    "reconnect.backoff.max.ms": "2000",
    "enable.metrics.push": "false",
}
# With any of these changed, a write could return before the broker has the message.
_FIXED = ("acks", "request.required.acks", "delivery.report.only.error", "transactional.id")
_REFUSALS = (
    driver.KafkaError.MSG_SIZE_TOO_LARGE,
    driver.KafkaError.RECORD_LIST_TOO_LARGE,
    driver.KafkaError.INVALID_RECORD,
)

Item = tuple[Run, Message]


def open_sink(url: SinkUrl, settings: Settings) -> "KafkaSink":
    rows = url.take_format()
    if not (address := _ADDRESS.fullmatch(url.rest)):
        raise BadInput(f"{url}: expected kafka://HOST:PORT/TOPIC")
    user, password, brokers, topic = address.groups()
    options = url.take_rest()
    if fixed := next((name for name in options if name.removeprefix("topic.") in _FIXED), None):
        raise BadInput(f"{url}: {fixed} cannot be set, as every write must be confirmed")
    config = dict(_DEFAULTS)
    if user is not None:
        config |= {"sasl.username": unquote(user), "sasl.password": unquote(password)}
        config["security.protocol"] = "SASL_SSL"
        if not options.keys() & {"sasl.mechanism", "sasl.mechanisms"}:
            config["sasl.mechanism"] = "PLAIN"
    config |= options | {"acks": "all"}
    if options and (problem := _problem_with(tuple(config.items()))):
        raise BadInput(f"{url}: {url.scrub(problem)}")
    return KafkaSink(url, config | {"bootstrap.servers": brokers}, topic, rows)


@cache  # a forked child opens its sinks on the application's thread
def _problem_with(config: tuple[tuple[str, str], ...]) -> str | None:
    """Have the driver judge its options, with nothing that it could connect to."""
    addresses = ("bootstrap.servers", "metadata.broker.list", "sasl.oauthbearer.", "debug")
    offline = {name: value for name, value in config if not name.startswith(addresses)}
    try:
        driver.Producer(offline | {"log_level": 0})
    except driver.KafkaException as error:
        return str(error.args[0].str())
    except (TypeError, ValueError) as error:
        return str(error)
    return None


class _DriverLog:
    """Takes what librdkafka would print, and keeps its last complaint to explain a timeout."""

    def __init__(self, url: SinkUrl) -> None:
        self._url = url
        self.complaint = ""

    def log(self, level: int, template: str, *values: object) -> None:
        text = self._url.scrub(template % values)
        logging.getLogger("otel_koji").debug("%s: %s", self._url, text)
        if level >= logging.ERROR:
            self.complaint = text


class KafkaSink:
    def __init__(self, url: SinkUrl, config: dict[str, str], topic: str, rows: Format) -> None:
        self._url, self._config, self._topic, self._rows = url, config, topic, rows
        self._log = _DriverLog(url)
        self._producer: Any = None
        _SINKS.add(self)

    def write(self, runs: Sequence[Run]) -> None:
        items = [(run, message) for run in runs for message in messages(self._rows, run)]
        try:
            refused = self._send(items)
            if len(refused) > 1:
                # The broker refuses a whole batch of messages for the fault of one.
                refused = [again for item, _ in refused for again in self._send([item])]
        except BaseException:
            self.close()  # some errors are fatal to a producer
            raise
        if refused:
            raise SomeRefused(list({run: reason for (run, _), reason in refused}.items()))

    def close(self) -> None:
        producer, self._producer = self._producer, None
        if producer is not None:
            producer.purge()
            producer.poll(0)

    def _send(self, items: Sequence[Item]) -> list[tuple[Item, str]]:
        failures: list[tuple[Item, Any]] = []

        def report(item: Item, error: Any, _: object) -> None:
            if error is not None:
                failures.append((item, error))

        self._log.complaint = ""
        try:
            if self._producer is None:
                self._producer = driver.Producer(self._config | {"logger": self._log})
            for item in items:
                try:
                    self._produce(item, partial(report, item))
                except driver.KafkaException as error:
                    failures.append((item, error.args[0]))
            self._producer.flush()  # message.timeout.ms ends it
        except driver.KafkaException as error:
            raise Unavailable(self._url.scrub(error.args[0].str())) from None
        for _, failure in failures:
            if failure.code() not in _REFUSALS:
                raise Unavailable(self._url.scrub(f"{failure.str()}. {self._log.complaint}"))
        return [(item, self._url.scrub(failure.str())) for item, failure in failures]

    def _produce(self, item: Item, report: object) -> None:
        run, (key, body) = item
        value = None if run.withdrawn else body  # a tombstone, by which compaction deletes the key
        produce = partial(
            self._producer.produce,
            self._topic,
            value,
            key,
            on_delivery=report,
            headers=headers(run),
        )
        try:
            produce()
        except BufferError:
            self._producer.flush()
            produce()


_SINKS: weakref.WeakSet[KafkaSink] = weakref.WeakSet()


def _abandon_producers() -> None:
    """Freeing a producer waits for its threads, which a forked child does not have."""
    for sink in _SINKS:
        if sink._producer is not None:
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(sink._producer))
            sink._producer = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_abandon_producers)
