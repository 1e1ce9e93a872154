"""What `--forward`, `--sink` and `--capture` name, each behind the same interface."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from otel_koji.errors import BadInput
from otel_koji.settings import Settings
from otel_koji.sinks import open_sink
from otel_koji.sinks.base import Sink, SpanSink, write_around_refusals
from otel_koji.sinks.capture import open_capture
from otel_koji.store.delivery.outbox import Sent, TraceBatch
from otel_koji.urls import SinkUrl
from otel_koji_collector.service.forward import Forwarder


class Sender(Protocol):
    takes_spans: bool

    def send(self, batches: Sequence[TraceBatch]) -> Sent:
        """Raise `Unavailable` to have all of them again."""

    def close(self) -> None: ...


class Destination(NamedTuple):
    kind: str  # forward, sink or capture
    url: str
    takes_spans: bool = False

    @property
    def name(self) -> str:
        """The name of its queue, which holds no secret and is the same after a restart."""
        return f"{self.kind} {SinkUrl(self.url).identity}"

    def open(self, settings: Settings) -> Sender:
        if self.kind == "forward":
            return Forwarder(self.url, self.name)
        is_sink = self.kind == "sink"
        return _SinkSender(open_sink(self.url, settings) if is_sink else open_capture(self.url))


def open_destinations(
    forwards: Sequence[str], sinks: Sequence[str], settings: Settings
) -> list[Destination]:
    """Check every URL. Nothing connects yet."""
    given = [Destination("forward", url) for url in forwards]
    given += [Destination("sink", url) for url in sinks]
    given += [Destination("capture", settings.capture)] if settings.capture else []
    checked = []
    for destination in given:
        sender = destination.open(settings)
        checked.append(destination._replace(takes_spans=sender.takes_spans))
        sender.close()
    names = [destination.name for destination in checked]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise BadInput(f"{twice} is given twice")
    return checked


class _SinkSender:
    def __init__(self, sink: Sink | SpanSink) -> None:
        self._sink, self.takes_spans = sink, isinstance(sink, SpanSink)

    def send(self, batches: Sequence[TraceBatch]) -> Sent:
        if isinstance(self._sink, SpanSink):
            for caller in {batch.caller for batch in batches}:
                spans = [span for p in batches if p.caller == caller for span in p.spans]
                self._sink.write_spans(spans, caller)
            return Sent(sum(len(batch.spans) for batch in batches), 0, [])
        owners = {run: batch for batch in batches for run in batch.runs}
        refused = write_around_refusals(self._sink.write, list(owners)) if owners else []
        aside = [(owners[run].only(run.root_id), reason) for run, reason in refused]
        return Sent(len(owners) - len(refused), len(refused), aside)

    def close(self) -> None:
        self._sink.close()
