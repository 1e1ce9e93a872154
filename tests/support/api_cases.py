"""What the tests of the HTTP API share: keys, requests, and its description as a check."""

from jsonschema import Draft202012Validator, FormatChecker

from otel_koji.store import open_store
from otel_koji_collector.api.openapi import describe
from otel_koji_collector.routes import ROUTES

DESCRIPTION = describe(ROUTES)
RECORDS = "/api/v1/telemetry/traces"
TRACES = "/api/v1/traces"
FEEDBACK = "/api/v1/feedback"
TASKS = "/api/v1/tasks"


def new_key(collector, tenant="default", app=""):
    """A key's id, and the key."""
    with open_store(collector.db) as store:
        return store.keys.create(tenant, app)


def revoke(collector, key):
    with open_store(collector.db) as store:
        store.keys.revoke(key)


def call(collector, method, path, body=None, key=None, status=200):
    response = collector.request(method, path, key, json=body)
    assert response.status == status, response.data
    return response.json()


def post(collector, path, body, key=None, status=201):
    return call(collector, "POST", path, body, key, status)


def score(collector, name, value, key=None, status=200, **more):
    return post(collector, f"{TRACES}/{name}/score", {"score": value, **more}, key, status)


def assert_shape(name, value):
    """`value` fits the described type, and has no field that the description lacks."""
    components = DESCRIPTION["components"]
    schema = {"$ref": f"#/components/schemas/{name}", "components": components}
    Draft202012Validator(schema, format_checker=FormatChecker()).validate(value)
    assert value.keys() <= components["schemas"][name]["properties"].keys()
