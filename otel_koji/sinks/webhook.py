"""The `http://` and `https://` sinks: send each row as JSON in its own POST request."""

from collections.abc import Sequence

from otel_koji.errors import Refused
from otel_koji.formats import Format
from otel_koji.runs.model import Run
from otel_koji.settings import Settings
from otel_koji.sinks.base import SomeRefused
from otel_koji.sinks.messages import headers, messages
from otel_koji.sinks.transport import Http
from otel_koji.urls import SinkUrl


def open_sink(url: SinkUrl, settings: Settings) -> "WebhookSink":
    rows = url.take_format()
    http = Http(url, url.location, "application/json")
    # Other options are for the receiver.
    http.location += url.with_rest().removeprefix(url.location)
    return WebhookSink(http, rows)


class WebhookSink:
    # Take one run at a time. A batch that fails half-way is written again in full, which would
    # repeat requests.
    max_batch = 1

    def __init__(self, http: Http, rows: Format) -> None:
        self._http, self._rows = http, rows

    def write(self, runs: Sequence[Run]) -> None:
        refused = {}
        for run in runs:
            for key, body in messages(self._rows, run):
                try:
                    once = {"idempotency-key": f"{key}/{run.revision}"}
                    self._http.send(body, headers(run) | once)
                except Refused as refusal:
                    refused[run] = str(refusal)
        if refused:
            raise SomeRefused(list(refused.items()))

    def close(self) -> None:
        self._http.close()
