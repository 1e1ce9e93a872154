"""`make demo`: a good and a failing invoice through the service, and what was traced."""

import asyncio
import json
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

import aiohttp

from examples.invoice.service import serving

_DOCUMENTS = Path(__file__).parent / "documents"
_REQUESTS = (
    ("invoice.txt", "/api/process?classify=invoice,terms", 200),
    ("wrong-total.md", "/api/extract", 422),
)


async def send_documents(spans: Path) -> list[tuple[int, dict[str, Any]]]:
    answers = []
    async with serving(0, [f"jsonl:{spans}?format=otlp"]) as url, aiohttp.ClientSession() as http:
        for name, path, _ in _REQUESTS:
            async with http.post(url + path, data=(_DOCUMENTS / name).read_bytes()) as response:
                answers.append((response.status, await response.json()))
    return answers


def _stage_a_line(trace: dict[str, Any]) -> str:
    stages = ",\n".join(f"    {json.dumps(stage)}" for stage in trace["stages"])
    return json.dumps(trace | {"stages": []}, indent=2).replace("[]", f"[\n{stages}\n  ]")


def main() -> int:
    with tempfile.TemporaryDirectory() as folder:
        spans = Path(folder) / "spans.jsonl"
        answers = asyncio.run(send_documents(spans))
        for (name, path, _), (status, body) in zip(_REQUESTS, answers, strict=True):
            print(f"\nPOST {path} with {name}: HTTP {status}")
            print(f"  {body.get('error') or json.dumps(body['extracted'])}")
        print("\n$ otel-koji show spans.jsonl\n", flush=True)
        command = Path(sysconfig.get_path("scripts")) / "otel-koji"
        subprocess.run([command, "show", spans], check=True)
    print("\n\nThe envelope, as `trace` in the last response:\n")
    print(_stage_a_line(answers[-1][1]["trace"]))
    return int([status for status, _ in answers] != [status for *_, status in _REQUESTS])


if __name__ == "__main__":
    sys.exit(main())
