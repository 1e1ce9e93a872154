"""What every envelope line must satisfy: the shipped schema, and what a schema cannot say."""

import json
from datetime import datetime, timedelta
from importlib.resources import files

import jsonschema

VALIDATOR = jsonschema.Draft202012Validator(
    json.loads(files("otel_koji").joinpath("envelope.schema.json").read_text())
)


def assert_valid(line):
    json.dumps(line, allow_nan=False).encode()
    VALIDATOR.validate(line)
    trace = line["trace"]
    orders = [stage["stage_order"] for stage in trace["stages"]]
    assert orders == sorted(set(orders))
    for part in [trace, *trace["stages"]]:
        if part["completed_at"]:
            start, end = (datetime.fromisoformat(part[k]) for k in ("started_at", "completed_at"))
            assert timedelta(milliseconds=part["duration_ms"]) == end - start
            assert trace["started_at"] <= part["started_at"]
            assert part["completed_at"] <= (trace["completed_at"] or "9")
    if trace["status"] == "failed":
        statuses = [stage["status"] for stage in trace["stages"]]
        assert set(statuses[statuses.index("failed") + 1 :]) <= {"skipped"}
