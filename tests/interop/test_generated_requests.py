"""Schemathesis against the collector's own `/openapi.json`."""

import re
import subprocess
from pathlib import Path

from tests.support import corpus_cases
from tests.support.api_cases import TRACES, new_key, score
from tests.support.collectors import COMMAND, Collector

CHECKS = (
    "not_a_server_error,status_code_conformance,content_type_conformance,"
    "response_schema_conformance,ignored_auth"
)


def test_generated_requests_get_no_500_and_only_described_answers(tmp_path, db):
    with Collector(tmp_path, db=db) as collector:
        _, key = new_key(collector)
        for case in ("coalex_decorators", "oi_openai_error", "litellm_two_providers"):
            collector.send(corpus_cases.spans(case), key)
        score(collector, collector.get(TRACES, key)[0]["id"], 1, key)
        command = [
            *(Path(COMMAND).with_name("schemathesis"), "run", f"{collector.url}/openapi.json"),
            *("--header", f"X-API-Key: {key}", "--checks", CHECKS, "--phases", "coverage,fuzzing"),
            *("--max-examples", "20", "--seed", "1", "--generation-database", "none"),
        ]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
        assert done.returncode == 0, re.sub(r"(.{300}).+", r"\1", done.stdout)[-6000:] + done.stderr
