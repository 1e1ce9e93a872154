"""List the public surface of the otel-koji that Python imports, with one fact on each line.

At a release, run `python -m tests.released.surface > tests/released/COMMIT/surface.txt`. This
module imports no other test code, so PYTHONPATH can point it at the source of an earlier release.
"""

import argparse
import inspect
import json
import re
import subprocess
import sys
import tempfile
from importlib.resources import files
from pathlib import Path

import urllib3

import otel_koji
from otel_koji import attributes, formats, sinks, testing
from otel_koji_collector import cli

CORPUS = Path(__file__).parents[1] / "corpus"
CASES = "oi_openai_error", "langgraph_loop", "langchain_plus_openai_split_traces"
VIEWS = "traces", "trace_stages", "silver_traces", "llm_calls"
COMMAND = [sys.executable, "-P", "-c", "from otel_koji_collector.cli import main; exit(main())"]

_PROTOCOLS = ("__call__", "__enter__", "__aenter__")
_USERS_OWN_KEYS = ("summary_json", "metadata", "metadata_", "attributes", "input", "output")


def surface():
    with tempfile.TemporaryDirectory() as folder:
        return sorted({*python_names(), *commands(), *served(Path(folder, "koji.db"))})


def python_names():
    for module in (otel_koji, testing):
        for name in module.__all__:
            yield from _described(f"{module.__name__}.{name}", getattr(module, name))
    with otel_koji.pipeline("surface") as run, run.stage("extract") as stage:
        yield from _members("pipeline()", type(run))
        yield from _members("stage()", type(stage))
        for name in (name for name in otel_koji.__all__ if name.endswith("_span")):
            with getattr(otel_koji, name)("surface") as span:
                yield from _members(f"{name}()", type(span))
    for value in vars(attributes).values():
        if isinstance(value, str) and value.startswith("koji."):
            yield f"attribute {value}"
    yield from (f"sink {scheme}" for scheme in sinks._MODULES)


def _members(owner, kind):
    for name, member in inspect.getmembers(kind):
        if name in _PROTOCOLS and inspect.isfunction(member):
            yield f"python {owner}.{name}"
        elif not name.startswith("_"):
            yield from _described(f"{owner}.{name}", member)


def _described(name, value):
    yield f"python {name}"
    if inspect.isclass(value):
        yield from _members(name, value)
    elif not inspect.isfunction(value):
        return
    given = [p for p in inspect.signature(value).parameters.values() if p.name != "self"]
    for place, parameter in enumerate(given):
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            yield f"python {name} takes {parameter.kind.description} arguments"
            continue
        if parameter.kind is not parameter.POSITIONAL_ONLY:
            yield f"python {name} takes {parameter.name}="
        if parameter.kind is not parameter.KEYWORD_ONLY:
            yield f"python {name} takes {parameter.name} at {place}"
        if parameter.default is parameter.empty:
            yield f"required of python {name}: {parameter.name}"
        elif isinstance(parameter.default, str | int | float):
            yield f"python {name} defaults {parameter.name} to {parameter.default!r}"


def commands():
    for name in cli.COMMANDS:
        (chosen,) = cli._parser(name)._subparsers._group_actions
        yield from _arguments(name, chosen.choices[name])


def _arguments(command, parser):
    yield f"command {command}"
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, inner in action.choices.items():
                yield from _arguments(f"{command} {name}", inner)
            continue
        for flag in action.option_strings or ["ARGUMENT"]:
            yield f"command {command} {flag}"
            yield from (f"command {command} {flag} {choice}" for choice in action.choices or ())
            if action.required and action.nargs != "*":
                yield f"required of command {command}: {flag}"


def served(db):
    def lines(*words):
        output = subprocess.run([*COMMAND, *words, "--db", db], capture_output=True, check=True)
        return [json.loads(line) for line in output.stdout.splitlines()]

    ports = "--http", "127.0.0.1:0", "--grpc", "127.0.0.1:0"
    serve = [*COMMAND, "serve", "--db", db, *ports, "--sink", f"jsonl:{db}.jsonl"]
    with subprocess.Popen(serve, stderr=subprocess.PIPE, text=True) as collector:
        try:
            url = re.search(r"http://\S+", collector.stderr.readline())[0]
            yield from _over_http(url)
        finally:
            collector.terminate()
    for name in (*formats.FORMATS, "feedback"):
        yield from _fields(f"row {name}", lines("export", "--format", name))
    for view in VIEWS:
        yield from _fields(f"view {view}", lines("sql", "--json", f"SELECT * FROM {view}"))
    schema = json.loads(files("otel_koji").joinpath("envelope.schema.json").read_text())
    yield from _properties("schema envelope", schema, schema)


def _over_http(url):
    def ask(method, path, **options):
        answer = urllib3.request(method, url + path, timeout=60, **options)
        assert answer.status < 300, answer.data
        return answer

    for path in sorted(path for case in CASES for path in (CORPUS / case).glob("*.pb")):
        protobuf = {"Content-Type": "application/x-protobuf"}
        ask("POST", "/v1/traces", body=path.read_bytes(), headers=protobuf)
    call = ask("GET", "/api/v1/traces").json()[0]
    ask("POST", f"/api/v1/traces/{call['id']}/score", json={"score": 1})

    described = ask("GET", "/openapi.json").json()
    for path, operations in described["paths"].items():
        for method, operation in operations.items():
            yield from _route(f"route {method.upper()} {path}", operation, described)
            if (
                method == "get"
                and "{" not in path
                and path not in ("/ws", "/metrics", "/openapi.json")
            ):
                yield from _fields(f"answer {path}", ask("GET", path).json())
                yield from _choices_in_prose(url, path, operation["parameters"])

    text = ask("GET", "/metrics").data.decode()
    for name, kind in re.findall(r"^# TYPE (otel_koji_\w+) (\w+)", text, re.M):
        if not name.endswith("_created"):  # the client library's own
            yield f"metric {name} {kind}"
    for name, labels in re.findall(r"^(otel_koji_(?:requests|commit)\w+){(.*)}", text, re.M):
        yield from (f"metric {name} by {label}" for label in re.findall(r'(\w+)="', labels))


def _choices_in_prose(url, path, parameters):
    """Find the values of parameters that list their choices in prose, by trying each word."""

    def takes(name, value):
        return urllib3.request("GET", url + path, fields={name: value}, timeout=60).status == 200

    for parameter in parameters:
        name, words = parameter["name"], parameter["schema"].get("description", "")
        if words and not takes(name, "no-such-choice"):
            taken = (word for word in re.findall(r"[a-z_]+", words) if takes(name, word))
            yield from (f"route GET {path} takes {name} = {word}" for word in taken)


def _route(route, operation, document):
    yield route
    for parameter in operation["parameters"]:
        yield f"{route} takes {parameter['name']}"
        yield from _properties(f"{route} takes {parameter['name']}", parameter["schema"], document)
    for kind, body in operation.get("requestBody", {}).get("content", {}).items():
        yield f"{route} takes {kind}"
        yield from _properties(f"{route} takes body", body.get("schema", {}), document)
        for name in _resolved(body.get("schema", {}), document).get("required", ()):
            yield f"required of {route}: {name}"
    for status, response in operation["responses"].items():
        if status < "300":
            yield f"{route} gives {status}"
            schema = response.get("content", {}).get("application/json", {}).get("schema", {})
            yield from _properties(f"{route} gives body", schema, document)


def _resolved(schema, document):
    if "$ref" not in schema:
        return schema
    for step in schema["$ref"].split("/")[1:]:
        document = document[step]
    return document


def _properties(path, schema, document):
    if not isinstance(schema, dict):
        return
    schema = _resolved(schema, document)
    yield from (f"{path} = {value}" for value in schema.get("enum", ()))
    for name, inner in schema.get("properties", {}).items():
        yield f"{path}.{name}"
        yield from _properties(f"{path}.{name}", inner, document)
    for inner in (schema.get("items"), *schema.get("anyOf", ()), *schema.get("oneOf", ())):
        yield from _properties(path, inner, document)


def _fields(path, value):
    if isinstance(value, list):
        for item in value:
            yield from _fields(path, item)
    elif isinstance(value, dict):
        for key, inner in value.items():
            yield f"{path}.{key}"
            if key not in _USERS_OWN_KEYS:
                yield from _fields(f"{path}.{key}", inner)


if __name__ == "__main__":
    print("\n".join(surface()))
