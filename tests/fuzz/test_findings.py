"""What fuzzing has found, and a run of each target on its seeds, so that none of them rots."""

import pytest

from otel_koji import attributes as koji
from otel_koji.formats import koji as koji_format
from otel_koji.spans import otlp_json, otlp_proto
from tests.fuzz.targets import TARGETS
from tests.support import corpus_cases as corpus
from tests.support import span_files as files
from tests.support.envelopes import assert_valid


@pytest.mark.parametrize("target", TARGETS)
def test_a_fuzz_target_finds_no_fault_in_its_seeds(target):
    check, seeds = TARGETS[target]
    inputs = seeds()

    assert inputs
    for data in inputs:
        check(data)


def test_an_envelope_may_spell_its_times_in_lower_case():
    (line,), _ = files.envelopes(files.lines([files.span(1)]))
    data = files.compact(line).replace(b'Z"', b'z"').replace(b"-21T", b"-21t")

    assert data != files.compact(line)
    assert files.envelopes(data) == ([line], [])


def test_a_stage_marked_as_skipped_never_bears_the_runs_failure():
    skipped = {koji.STAGE_NAME: "map", koji.STAGE_SKIP_REASON: "empty"}
    (run,) = corpus.runs_of(
        [
            files.span(1, status=2, attributes={koji.PIPELINE_NAME: "invoice"}),
            files.span(2, parent_id=f"{1:016x}", attributes={koji.STAGE_NAME: "ingress"}),
            files.span(3, parent_id=f"{1:016x}", status=2, attributes=skipped),
        ]
    )

    assert_valid(koji_format.rows(run)[0])
    assert [stage.status for stage in run.stages[:2]] == ["failed", "skipped"]


def test_a_negative_kind_or_status_reads_as_unset_so_that_json_can_carry_the_span():
    (span,) = otlp_proto.decode(files.protobuf([files.span(1, kind=-1, status=-7)])).spans

    assert (span.kind, span.status) == (0, 0)
    assert otlp_json.decode(files.one_object([span])) == ([span], [])
