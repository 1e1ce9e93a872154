"""The collector's memory while ever more senders wait for a store that is stalled."""

import asyncio
import resource
import sqlite3
from collections import Counter
from collections.abc import Iterator
from contextlib import closing

import grpc
import psutil

from benchmarks.folders import scratch
from benchmarks.report import Cell, progress, table
from tests.support.collectors import EXPORT, Collector, body_of
from tests.support.span_trees import llm, trace

SENDERS, QUICK_SENDERS = (250, 1000, 4000, 8000), (20,)
_BODY_BYTES = 2**20
_ANSWER_SECONDS = 120


def run(quick: bool) -> Iterator[str]:
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    rows = [
        measure(transport, senders)
        for transport in ("HTTP", "gRPC")
        for senders in (QUICK_SENDERS if quick else SENDERS)
    ]
    yield table(("Port", "Senders of 1 MiB", "Idle, MiB", "Peak, MiB", "Answers"), rows)


def measure(transport: str, senders: int, *flags: str) -> list[Cell]:
    progress(f"{senders:,} senders over {transport}")
    body = body_of(trace(llm(more={"input.value": "x" * _BODY_BYTES})))
    with scratch() as folder, Collector(folder, *flags) as collector:
        collector.send(trace(llm()))
        process = psutil.Process(collector.process.pid)
        idle = process.memory_info().rss
        with closing(sqlite3.connect(collector.db, timeout=30)) as blocker:
            blocker.execute("BEGIN IMMEDIATE")
            answers, peak = asyncio.run(_crowd(collector, process, transport, senders, body))
    told = ", ".join(f"{count:,} {answer}" for answer, count in answers.most_common())
    return [transport, senders, idle / 2**20, peak / 2**20, told]


async def _crowd(
    collector: Collector, process: psutil.Process, transport: str, senders: int, body: bytes
) -> tuple[Counter[str], int]:
    """Each has a connection of its own, and those that are served keep it to the end."""
    kept: list[object] = []
    send = _over_http if transport == "HTTP" else _over_grpc
    sending = asyncio.gather(*(send(collector, body, kept) for _ in range(senders)))
    peak = 0
    while not sending.done():
        await asyncio.wait([sending], timeout=0.02)
        peak = max(peak, process.memory_info().rss)
    for connection in kept:
        if transport == "gRPC":
            await connection.close()
        elif not connection.is_closing():
            connection.abort()
    return Counter(sending.result()), peak


async def _over_http(collector: Collector, body: bytes, kept: list[object]) -> str:
    host, _, port = collector.url.removeprefix("http://").partition(":")
    head = (
        f"POST /v1/traces HTTP/1.1\r\nHost: {host}\r\nContent-Length: {len(body)}\r\n"
        "Content-Type: application/x-protobuf\r\n\r\n"
    )
    try:
        async with asyncio.timeout(_ANSWER_SECONDS):
            reader, writer = await asyncio.open_connection(host, int(port))
            kept.append(writer.transport)
            writer.write(head.encode())
            for start in range(0, len(body), 2**16):  # or this process would hold a copy for each
                writer.write(body[start : start + 2**16])
                await writer.drain()
            answer = await reader.read(4096)
    except OSError:
        return "cut off"
    if b"Connection: close" in answer:
        writer.close()
    return _kind(answer.decode(errors="replace")) if b" 503 " in answer else "cut off"


async def _over_grpc(collector: Collector, body: bytes, kept: list[object]) -> str:
    options = [("grpc.use_local_subchannel_pool", 1)]
    kept.append(channel := grpc.aio.insecure_channel(collector.grpc, options))
    try:
        await channel.unary_unary(EXPORT)(body, timeout=_ANSWER_SECONDS)
    except grpc.aio.AioRpcError as error:
        return _kind(error.details() or "")
    return "stored"


def _kind(answer: str) -> str:
    if "--max-connections" in answer:
        return "over the cap"
    return "busy" if "the collector" in answer or "the store" in answer else "cut off"
