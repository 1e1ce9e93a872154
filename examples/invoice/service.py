"""The HTTP API. Each request is one run, and its response carries that run's `trace`."""

import asyncio
import logging
import os
import uuid
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import openai
from aiohttp import web
from openinference.instrumentation.openai import OpenAIInstrumentor

import otel_koji
from examples import stand_in_model
from examples.invoice import document, schema, stages
from examples.invoice.errors import Failure
from examples.invoice.model import Model, open_client
from examples.listening import listening

MAX_DOCUMENT_BYTES = 256 * 1024
MAX_JOBS_KEPT = 1000

_STAGES = otel_koji.KOJI[: otel_koji.KOJI.index("validate") + 1]
_OPTIONS = {"model", "classify", "async"}


class Job:
    """One document on its way through the pipeline."""

    def __init__(self, request: web.Request, client: openai.AsyncOpenAI) -> None:
        self.id = uuid.uuid4().hex
        self._parses = request.path == "/api/process"
        default_model = os.environ.get("INVOICE_MODEL") or stand_in_model.MODEL
        self._model = Model(client, request.query.get("model") or default_model)
        self._run = otel_koji.pipeline(
            "invoice",
            plan=[name for name in _STAGES if self._parses or name != "parse"],
            agent_id="invoice-service",
            request_id=self.id,
        )
        self.accepted: asyncio.Future[Any] = asyncio.Future()
        self.task = asyncio.create_task(self._work(request))

    def state(self) -> dict[str, Any]:
        result = self.task.result()[1] if self.task.done() else None
        trace = result["trace"] if result else self._run.envelope()
        return {"job_id": self.id, "status": trace["status"], "result": result, "trace": trace}

    async def _work(self, request: web.Request) -> tuple[int, dict[str, Any]]:
        body: dict[str, Any]
        try:
            with self._run:
                data, types = await self._ingress(request)
                self.accepted.set_result(None)
                markdown = stages.parse(data) if self._parses else document.decode(data)
                values = await stages.extract_invoice(markdown, self._model, types)
            status, body = 200, {"extracted": values}
        except Failure as failure:
            status, body = failure.status, {"error": str(failure)}
        except Exception:
            logging.exception("job %s failed", self.id)
            status, body = 500, {"error": "internal error"}
        trace = self._run.envelope()
        about = {"model": self._model.name, "schema": schema.NAME}
        return status, body | about | {"elapsed_ms": trace["duration_ms"], "trace": trace}

    @otel_koji.stage("ingress")
    async def _ingress(self, request: web.Request) -> tuple[bytes, list[str]]:
        otel_koji.summary(
            schema=schema.NAME,
            schema_version=schema.VERSION,
            model=self._model.name,
            strategy="routed",
        )
        if unknown := sorted(set(request.query) - _OPTIONS):
            raise Failure(400, f"unknown option {unknown[0]!r}; use model, classify or async")
        if request.query.get("async", "false") not in ("true", "false"):
            raise Failure(400, "async must be true or false")
        types = request.query.get("classify", "").lower().replace(",", " ").split()
        if types and schema.NAME not in types:
            raise Failure(400, f"classify must list {schema.NAME} among its types")
        try:
            data = await request.read()
        except web.HTTPRequestEntityTooLarge:
            raise Failure(413, f"the document is over {MAX_DOCUMENT_BYTES // 1024} KiB") from None
        otel_koji.summary(input_bytes=len(data))
        if not data:
            raise Failure(400, "the request's body must be the document")
        if not self._parses:
            document.decode(data)  # with no parse stage, this is the place to refuse a binary
        return data, types


class Service:
    def __init__(self, client: openai.AsyncOpenAI) -> None:
        self._client = client
        self._jobs: dict[str, Job] = {}

    async def submit(self, request: web.Request) -> web.Response:
        job = Job(request, self._client)
        if request.query.get("async") == "true":
            # Ingress comes first, so that a bad request is refused at once.
            either: list[asyncio.Future[Any]] = [job.accepted, job.task]
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
            if job.accepted.done():
                self._keep(job)
                headers = {"Location": f"/api/jobs/{job.id}"}
                return web.json_response(job.state(), status=202, headers=headers)
        status, body = await job.task
        return web.json_response(body, status=status)

    async def job(self, request: web.Request) -> web.Response:
        if job := self._jobs.get(request.match_info["id"]):
            return web.json_response(job.state())
        return web.json_response({"error": "no job has this id", "trace": None}, status=404)

    async def finish_jobs(self, app: web.Application) -> None:
        await asyncio.gather(*(job.task for job in self._jobs.values()))

    def _keep(self, job: Job) -> None:
        self._jobs[job.id] = job
        for old in list(self._jobs.values())[:-MAX_JOBS_KEPT]:
            if old.task.done():
                del self._jobs[old.id]


@asynccontextmanager
async def serving(port: int, sinks: list[str] | None = None) -> AsyncIterator[str]:
    """Yield the service's URL. With no `sinks`, runs go to OTEL_KOJI_SINKS or the console."""
    processor = otel_koji.configure(sinks, service_name="invoice-service")
    OpenAIInstrumentor().instrument()
    async with open_client() as client:
        service = Service(client)
        app = web.Application(client_max_size=MAX_DOCUMENT_BYTES)
        app.router.add_post("/api/extract", service.submit)
        app.router.add_post("/api/process", service.submit)
        app.router.add_get("/api/jobs/{id}", service.job)
        app.on_cleanup.append(service.finish_jobs)
        async with listening(app, port) as url:
            yield url
    processor.force_flush()
