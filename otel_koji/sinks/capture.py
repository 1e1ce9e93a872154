"""Save raw prompts and responses in the files named by `raw_prompt_key` and `raw_response_key`."""

import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Protocol
from urllib.parse import quote

from msgspec import to_builtins

from otel_koji.core import raw_key
from otel_koji.dialects import read_content
from otel_koji.errors import BadInput, Unavailable
from otel_koji.runs.model import DEFAULT_TENANT, Run, Stage
from otel_koji.spans.values import dump_json
from otel_koji.urls import SinkUrl


class Bucket(Protocol):
    """A place to keep files by key: a local folder or an S3 bucket."""

    def read(self, key: str) -> bytes:
        """Return an object's bytes, or empty bytes if there is no such object."""

    def write(self, key: str, data: bytes) -> None: ...

    def close(self) -> None: ...


def open_capture(location: str) -> "CaptureSink":
    """Create a capture sink for a folder or an `s3://bucket/prefix` URL."""
    if "://" in location:
        url = SinkUrl(location)
        if url.scheme != "s3":
            raise BadInput(f"{url}: capture goes to a folder or to s3://bucket/prefix")
        from otel_koji.sinks.s3 import S3Bucket

        return CaptureSink(S3Bucket(url))
    return CaptureSink(_Directory(Path(location).expanduser().absolute()))


class CaptureSink:
    """A sink that writes a file of prompts and a file of responses for each stage with calls."""

    def __init__(self, bucket: Bucket) -> None:
        self._bucket = bucket

    def write(self, runs: Sequence[Run]) -> None:
        for run in runs:
            for stage in run.stages:
                if stage.calls:
                    self._write_side(run, stage, "prompt")
                    self._write_side(run, stage, "response")

    def close(self) -> None:
        self._bucket.close()

    def _write_side(self, run: Run, stage: Stage, side: str) -> None:
        key = raw_key(run, stage, side)
        if run.caller.tenant != DEFAULT_TENANT:
            key = f"tenant-{quote(run.caller.tenant, safe='')}/{key}"
        owner = {"otel_trace_id": run.otel_trace_id, "run_id": run.root_id}
        # Several runs can share a file: retries with the same run_key, and runs whose short ids
        # collide. Only this run's lines are replaced.
        own_prefix = dump_json(owner)[:-1]
        lines = [x for x in self._bucket.read(key).splitlines() if not x.startswith(own_prefix)]
        for call in stage.calls:
            content = read_content(*call.spans)
            raw, messages = (
                (content.input, content.input_messages)
                if side == "prompt"
                else (content.output, content.output_messages)
            )
            record = {"span_id": call.span.span_id, "model": call.facts.model}
            lines.append(
                dump_json(owner | record | {"messages": to_builtins(messages), "raw": raw})
            )
        self._bucket.write(key, b"\n".join(lines) + b"\n")


class _Directory:
    def __init__(self, root: Path) -> None:
        self._root = root

    def read(self, key: str) -> bytes:
        try:
            return (self._root / key).read_bytes()
        except FileNotFoundError:
            return b""
        except OSError as error:
            raise Unavailable(f"{self._root / key}: {error.strerror}") from None

    def write(self, key: str, data: bytes) -> None:
        path = self._root / key
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            # Write a temporary file and rename it, so that no reader sees half a file. Only its
            # owner can read the file.
            with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            os.replace(file.name, path)
        except OSError as error:
            raise Unavailable(f"{path}: {error.strerror}") from None

    def close(self) -> None:
        pass
