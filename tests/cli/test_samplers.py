"""Sampled traces from the real SDK: their estimates, and how `doctor` notices them."""

import random
import uuid
from functools import reduce
from operator import xor

import pytest
from opentelemetry.exporter.otlp.proto.common.trace_encoder import encode_spans
from opentelemetry.sdk.trace import TracerProvider, _sampling_experimental, sampling
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from opentelemetry.sdk.trace.id_generator import RandomIdGenerator

from otel_koji.runs.model import Caller
from otel_koji.spans import otlp_proto
from otel_koji.store import open_store
from otel_koji_collector.diagnosis.samplers import Samplers, silent_rate

USAGE = {"gen_ai.request.model": "gpt-4o-mini", "gen_ai.usage.input_tokens": 10**6}


class SeededIds(RandomIdGenerator):
    def __init__(self):
        self.rng = random.Random(0)

    def generate_trace_id(self):
        return self.rng.getrandbits(128)


def sampled_by(sampler, count):
    """What the sampler keeps of so many traces, each of one call that costs $0.15."""
    exporter, provider = InMemorySpanExporter(), TracerProvider(sampler, id_generator=SeededIds())
    provider.add_span_processor(SimpleSpanProcessor(exporter))
    for _ in range(count):
        with provider.get_tracer("app").start_as_current_span("chat") as call:
            call.set_attributes(USAGE)  # some versions' composite sampler loses initial ones
    provider.shutdown()
    body = encode_spans(exporter.get_finished_spans()).SerializeToString()
    return otlp_proto.read(otlp_proto.parse(body), (0, 1)).spans


def report(spans):
    samplers = Samplers()
    for one in spans:
        samplers.add([one])
    return [(row["code"], row["rate"]) for row in samplers.report()]


def test_a_sampler_that_states_its_rate_gives_estimates(tmp_path):
    ratio = _sampling_experimental.composable_traceid_ratio_based(0.25)
    spans = sampled_by(_sampling_experimental.composite_sampler(ratio), 400)
    with open_store(str(tmp_path / "koji.db")) as store:
        store.add(spans)
        total = store.stats(Caller(), "run")[""]
    assert (total["count"], total["estimated_runs"]) == (len(spans), 4 * len(spans))
    assert total["estimated_cost_usd"] == pytest.approx(400 * 0.15, rel=0.2)
    assert report(spans) == [("sampled", 0.25)]


@pytest.mark.parametrize(("rate", "count"), [(0.02, 1500), (0.1, 500), (0.5, 200)])
def test_the_sdks_ratio_sampler_shows_in_the_trace_ids(rate, count):
    spans = sampled_by(sampling.ParentBased(sampling.TraceIdRatioBased(rate)), count)
    assert report(spans) == [("sampled_silently", pytest.approx(rate, rel=0.15))]


def test_traces_that_were_all_kept_show_no_sampler():
    assert report(sampled_by(sampling.ALWAYS_ON, 300)) == []


def test_the_samplers_of_java_and_javascript_show_too_even_among_a_few_other_traces():
    rng = random.Random(1)
    ids = [rng.getrandbits(128) for _ in range(3000)]
    java = [x for x in ids if abs(int.from_bytes(x.to_bytes(16)[8:], signed=True)) < 0.1 * 2**63]
    node = [x for x in ids if reduce(xor, (x >> n for n in (0, 32, 64, 96))) % 2**32 < 0.1 * 2**32]
    for kept in (java, node):
        assert silent_rate(kept + ids[:5]) == pytest.approx(0.1, rel=0.1)


@pytest.mark.parametrize("count", [0, 1, 3, 30, 2000])
def test_ids_that_are_random_counted_up_or_uuids_are_not_taken_for_sampled(count):
    rng = random.Random(count)
    for _ in range(2000 // max(count, 20)):
        plain = [rng.getrandbits(128) for _ in range(count)]
        uuids = [uuid.UUID(int=x, version=4).int for x in plain]
        assert [silent_rate(ids) for ids in (plain, uuids, range(1, count + 1))] == [None] * 3
