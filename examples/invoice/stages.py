"""The stages after ingress. Tokens and cost are added to their summaries by otel-koji."""

import time
from collections import Counter
from itertools import groupby
from typing import Any

import otel_koji
from examples.invoice import document, schema
from examples.invoice.document import Chunk
from examples.invoice.errors import Failure
from examples.invoice.model import Model, together
from examples.invoice.schema import Field, Group

MAX_SECTIONS = 20  # each costs a call

Values = dict[str, Any]
Routes = dict[Group, list[Chunk]]


async def extract_invoice(markdown: str, model: Model, section_types: list[str]) -> Values:
    chunks = map_document(markdown)
    if section_types:
        chunks = await classify(chunks, model, section_types)
    else:
        otel_koji.skip("classify", "no_classify_config")
    values = await extract(route(chunks), model)
    if schema.missing(values):
        values = await gap_fill(values, chunks, model)
    else:
        otel_koji.skip("gap_fill", "no_missing_fields")
    values = normalize(values)
    validate(values)
    return values


@otel_koji.stage("parse")
def parse(data: bytes) -> str:
    text = document.decode(data)
    markdown = document.to_markdown(text)
    pages = text.strip().count("\f") + 1
    otel_koji.summary(engine="text", pages=pages, markdown_bytes=len(markdown.encode()))
    return markdown


@otel_koji.stage("map")
def map_document(markdown: str) -> list[Chunk]:
    chunks = document.split(markdown)
    if not chunks:
        raise Failure(422, "the document has no text")
    otel_koji.summary(
        total_chunks=len(chunks),
        by_category=dict(Counter(chunk.category for chunk in chunks)),
        avg_chunk_tokens=round(sum(len(chunk.text) for chunk in chunks) / len(chunks) / 4),
    )
    return chunks


@otel_koji.stage("classify")
async def classify(chunks: list[Chunk], model: Model, types: list[str]) -> list[Chunk]:
    """Keep the sections that are an invoice."""
    started = time.monotonic()
    sections = [list(section) for _, section in groupby(chunks, lambda chunk: chunk.section)]
    if len(sections) > MAX_SECTIONS:
        raise Failure(422, f"the document has more than {MAX_SECTIONS} sections")
    question = [Field("type", f"the kind of document (one of: {', '.join(types)})")]
    answers = await together(model.ask(question, section) for section in sections)
    said = [answer["type"] for answer in answers]
    kinds = [kind if kind in types else "document" for kind in (str(s).lower() for s in said)]
    matched = [s for s, kind in zip(sections, kinds, strict=True) if kind == schema.NAME]
    otel_koji.summary(
        model=model.name,
        sections=len(sections),
        sections_matched=len(matched),
        types_seen=list(dict.fromkeys(kinds)),
        normalizer_corrections=sum(a != b for a, b in zip(said, kinds, strict=True)),
        elapsed_ms=round((time.monotonic() - started) * 1000),
    )
    if not matched:
        raise Failure(422, "no section of the document is an invoice")
    return [chunk for section in matched for chunk in section]


@otel_koji.stage("route")
def route(chunks: list[Chunk]) -> Routes:
    routes = {
        group: [chunk for chunk in chunks if chunk.category == group.category] or chunks
        for group in schema.GROUPS
    }
    plan = {
        field.name: {"group": number, "chunks": [chunk.index for chunk in routed]}
        for number, (group, routed) in enumerate(routes.items())
        for field in group.fields
    }
    otel_koji.summary(groups=len(routes), waves=len({group.wave for group in routes}), plan=plan)
    return routes


@otel_koji.stage("extract")
async def extract(routes: Routes, model: Model) -> Values:
    values: Values = {}
    for begun, (_, wave) in enumerate(groupby(routes, lambda group: group.wave), 1):
        otel_koji.summary(groups=len(routes), waves=begun)
        for answer in await together(model.ask(g.fields, routes[g], values) for g in wave):
            values |= answer
    return values


@otel_koji.stage("gap_fill")
async def gap_fill(values: Values, chunks: list[Chunk], model: Model) -> Values:
    """Ask again for what is missing, this time with the whole document."""
    attempted = schema.missing(values)
    otel_koji.summary(attempted=attempted)
    values = values | await model.ask([f for f in schema.FIELDS if f.name in attempted], chunks)
    still_missing = schema.missing(values)
    filled = [name for name in attempted if name not in still_missing]
    otel_koji.summary(filled=filled, still_missing=still_missing)
    return values


@otel_koji.stage("normalize")
def normalize(raw: Values) -> Values:
    values, applied, warnings = dict(raw), [], []
    for field in schema.FIELDS:
        if field.transform and raw[field.name] is not None:
            try:
                values[field.name] = field.transform(raw[field.name])
            except ValueError as error:
                values[field.name] = None
                warnings.append({"field": field.name, "message": str(error)})
            else:
                applied.append({"field": field.name, "transform": field.transform.__name__})
    otel_koji.summary(applied=applied, warnings=warnings)
    return values


@otel_koji.stage("validate")
def validate(values: Values) -> None:
    violations = schema.violations(values)
    otel_koji.summary(
        result="failed" if violations else "passed",
        violations=violations,
        required_fields_missing=schema.missing(values),
    )
    if violations:
        raise Failure(422, "; ".join(f"{v['field']} {v['message']}" for v in violations))
