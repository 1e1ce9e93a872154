"""The `console` sink: prints each row as a line of JSON on standard output."""

import json
import sys
from collections.abc import Sequence

from otel_koji.errors import Refused
from otel_koji.formats import Format
from otel_koji.runs.model import Run
from otel_koji.settings import Settings
from otel_koji.urls import SinkUrl


def open_sink(url: SinkUrl, settings: Settings) -> "ConsoleSink":
    rows = url.take_format()
    url.finish()
    return ConsoleSink(rows)


class ConsoleSink:
    def __init__(self, rows: Format) -> None:
        self._rows = rows

    def write(self, runs: Sequence[Run]) -> None:
        # The JSON is pure ASCII, so that it prints in any locale and no terminal acts on it.
        lines = [json.dumps(row, separators=(",", ":")) for run in runs for row in self._rows(run)]
        try:
            sys.stdout.write("".join(line + "\n" for line in lines))
            sys.stdout.flush()
        except (OSError, ValueError) as error:
            raise Refused(f"standard output is closed: {error}") from None

    def close(self) -> None:
        pass
