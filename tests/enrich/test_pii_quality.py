"""The scan's recall and precision, on generated text."""

import pytest

from benchmarks import agent_load, otlp_load, pii
from otel_koji import core
from otel_koji.settings import Settings
from otel_koji.spans import otlp_proto


def test_recall_and_precision_meet_their_targets():
    assert pii.score(pii.from_faker(2000, seed=2)).count(": met") == 2


@pytest.mark.parametrize("workload", [agent_load, otlp_load])
def test_only_the_planted_addresses_are_flagged_in_the_workloads(workload):
    for request in workload.build_requests(30, seed=3):
        for span in core.screen(otlp_proto.decode(request.body).spans, Settings()):
            assert span.pii == (("email",) if "@" in str(span.attributes) else ())
