"""`doctor`'s report on whether the store's sums are those of its rows."""

from collections.abc import Iterator

from otel_koji.formats import Row
from otel_koji.runs.model import Caller
from otel_koji.store import Store
from otel_koji.store.records.tally import MINUTE_MS
from otel_koji.store.write.recount import differences
from otel_koji.times import timestamp
from otel_koji_collector.figures import counted
from otel_koji_collector.terminal.text import printable

_EXAMPLES = 5


def recount(store: Store, caller: Caller | None) -> Row:
    """Return how many sums are wrong, with the examples that are off by the most money."""
    wrong = 0
    examples: list[Row] = []
    for key, missing in differences(store.database, caller.tenant if caller else None):
        tenant, dimension, _, width, start, _, name = key
        wrong += 1
        example = {
            "tenant": tenant,
            "dimension": dimension,
            "name": name,
            "since": timestamp(start * MINUTE_MS) if width else None,
            "minutes": width or None,
            "count_too_high_by": -missing.count,
            "cost_too_high_by_usd": round(-missing.cost_usd, 10) + 0.0,
        }
        examples = sorted([*examples, example], key=lambda row: -abs(row["cost_too_high_by_usd"]))
        del examples[_EXAMPLES:]
    return {"wrong_sums": wrong, "examples": examples}


def lines(report: Row) -> Iterator[str]:
    if not report["wrong_sums"]:
        yield "The stored totals match the runs."
        return
    yield f"The runs disagree with {counted(report['wrong_sums'], 'stored total')}, such as:"
    for row in report["examples"]:
        period = f"{row['minutes']} min from {row['since']}" if row["since"] else "all time"
        what = printable(f"{row['dimension']} {row['name'][:100]}".strip())
        amounts = (
            f"count {row['count_too_high_by']:+,}, cost {row['cost_too_high_by_usd']:+,.6f} USD"
        )
        yield f"  {what} ({period}): {amounts}"
    yield "  -> `otel-koji rebuild` repairs them."
