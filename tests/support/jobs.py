"""A run of two stages with whatever the dashboard, the metrics and the alerts go by."""

from otel_koji.times import now_ms
from tests.support.span_trees import llm, span, stage, trace


def job(name="job", *, usd=0.15, took=400, error=None, step="extract", root=None, **options):
    """`step` takes all but 100 ms and spends `usd`. `root` is attributes of the root span."""
    call = llm(round(usd / 0.15e-6), 0, model=options.pop("model", "gpt-4o-mini"), at=(100, took))
    steps = stage("parse", at=(0, 100)), stage(step, call, at=(100, took), error=error)
    top = span(name, *steps, at=(0, took), error=error, attributes=root)
    return trace(top, **{"start_ms": now_ms() - took - 10} | options)


def failed_early(count, name="job", **options):
    """Requests that fail in a query, before their first stage."""
    top = span(name, span("SELECT", error="no database"), error="no database")
    options = {"start_ms": now_ms() - 110} | options
    return [record for _ in range(count) for record in trace(top, **options)]


def jobs(count, **options):
    return [record for _ in range(count) for record in job(**options)]
