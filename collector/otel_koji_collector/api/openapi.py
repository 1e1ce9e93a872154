"""`GET /openapi.json`, made from the routes' own types."""

import inspect
import re
from collections.abc import Sequence
from http import HTTPStatus
from importlib.metadata import version
from importlib.resources import files
from typing import Any

import msgspec

from otel_koji.formats import Row
from otel_koji_collector.api import shapes
from otel_koji_collector.api.routing import MAX_BODY_BYTES, ApiRequest, Media, Route, Routes

routes = Routes()

_JSON = "application/json"
_COMPONENTS = "#/components/schemas/"
_GUARD_ERRORS = {
    401: "The key or token is missing, wrong, revoked or expired",
    403: "The key lacks the scope, or no key was sent and the Host or Origin is another site's",
    503: "The store does not answer, or the collector is busy; try again after Retry-After",
}


@routes.add("GET", "/openapi.json", responses={200: shapes.Object})
def api_description(request: ApiRequest) -> Row:
    """Get the OpenAPI description of this API."""
    return describe(request.services.routes)


def describe(every_route: Sequence[Route]) -> Row:
    """Build the OpenAPI document for the routes that are part of the public API."""
    schemas = _Schemas()
    paths: dict[str, Row] = {}
    for route in every_route:
        if route.described:
            paths.setdefault(route.path, {})[route.method.lower()] = _operation(route, schemas)
    return {
        "openapi": "3.1.0",
        "info": {"title": "otel-koji collector", "version": version("otel-koji")},
        "security": [{"apiKey": []}, {"bearer": []}],
        "paths": paths,
        "components": {
            "schemas": schemas.components | _envelope_schemas(),
            "securitySchemes": {
                "apiKey": {"type": "apiKey", "in": "header", "name": "X-API-Key"},
                "bearer": {"type": "http", "scheme": "bearer", "description": "A key or a JWT"},
            },
        },
    }


class _Schemas:
    """Builds JSON schemas from Python types, and collects the named ones in `components`."""

    def __init__(self) -> None:
        self.components: dict[str, Row] = {}

    def of(self, shape: Any) -> Row:
        if isinstance(shape, tuple):
            return {"anyOf": [self.of(choice) for choice in shape]}
        (schema,), named = msgspec.json.schema_components(
            [shape], ref_template=_COMPONENTS + "{name}"
        )
        self.components |= named
        return schema

    def content(self, shape: Any) -> Row:
        by_type = shape.shapes if isinstance(shape, Media) else {_JSON: shape}
        return {name: {"schema": self.of(of)} if of else {} for name, of in by_type.items()}


def _operation(route: Route, schemas: _Schemas) -> Row:
    summary, _, more = (inspect.getdoc(route.handler) or "").partition("\n\n")
    operation: Row = {
        "operationId": route.handler.__name__,
        "summary": summary,
        "parameters": _parameters(route),
        "responses": _responses(route, schemas),
    }
    if more:
        operation["description"] = more
    if body := route.body or route.takes:
        operation["requestBody"] = {"required": True, "content": schemas.content(body)}
    if route.public:
        operation["security"] = []
    else:
        operation["x-scopes"] = sorted(route.scopes)
    return operation


def _parameters(route: Route) -> list[Row]:
    parameters: list[Row] = [
        {"name": name, "in": "path", "required": True, "schema": {"type": "string", "minLength": 1}}
        for name in re.findall(r"{(\w+)}", route.path)
    ]
    if route.query is not None:
        fields = msgspec.json.schema(route.query)["$defs"][route.query.__name__]["properties"]
        for name, schema in fields.items():
            if "anyOf" in schema:  # a URL has no null: the parameter is left out
                (schema,) = (choice for choice in schema["anyOf"] if choice != {"type": "null"})
            parameters.append({"name": name, "in": "query", "schema": schema})
    return parameters


def _responses(route: Route, schemas: _Schemas) -> Row:
    answers: dict[int, Any] = {} if route.public else dict(_GUARD_ERRORS)
    if route.query or route.body:
        answers[route.invalid_status] = "A parameter or field is not valid; detail names it"
    if route.body:
        answers[413] = f"The body is larger than {MAX_BODY_BYTES // 2**20} MiB"
    if "{" in route.path:
        answers[404] = "Nothing that the caller may see has this id"
    responses = {}
    for status, answer in sorted((answers | dict(route.responses)).items()):
        response: Row = {"description": HTTPStatus(status).phrase}
        if isinstance(answer, str):
            response["description"] = answer
            answer = route.refuses_with or Media({"application/problem+json": shapes.Problem})
        if answer is not None:
            response["content"] = schemas.content(answer)
        responses[str(status)] = response
    return responses


def _envelope_schemas() -> dict[str, Row]:
    """Return the envelope's JSON schema and its definitions, as OpenAPI components."""
    text = files("otel_koji").joinpath("envelope.schema.json").read_text()
    schema = msgspec.json.decode(text.replace("#/$defs/", f"{_COMPONENTS}Envelope."))
    del schema["$schema"]
    parts = {f"Envelope.{name}": part for name, part in schema.pop("$defs").items()}
    return {"Envelope": schema} | parts
