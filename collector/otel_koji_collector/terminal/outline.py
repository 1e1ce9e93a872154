"""The rows of a run's waterfall, for the terminal and the dashboard alike."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Literal

from msgspec import Struct

from otel_koji.enrich.totals import sum_calls
from otel_koji.runs.model import Call, Node, Run, Stage, StageStatus, Totals
from otel_koji.runs.names import general_name
from otel_koji.runs.places import UNTRACED, Segment, critical_path, span_name
from otel_koji_collector.figures import SHORT_OF_TOKENS

LOOP = 4  # a step that comes this often is a loop's
_MOST_OUTSIDE = 12
_SMALLEST_OUTSIDE = 0.005  # of the latency
_MS = 1_000_000

Interval = tuple[int, int]  # in milliseconds from the run's start


class Row(Struct, eq=False):
    """A stage, a step's repeats, the spans of one name outside the stages, or untraced time."""

    kind: Literal["stage", "repeats", "outside", "rest", "untraced"]
    name: str
    status: StageStatus = "complete"
    stages: list[Stage] = []
    nodes: list[Node] = []  # of a row outside the stages
    bars: list[Interval] = []
    critical: list[Interval] = []
    calls: list[Call] = []
    totals: Totals | None = None

    @property
    def ms(self) -> int:
        return length(self.bars)

    @property
    def prompts(self) -> list[Call]:
        """The calls of a loop, in order, that say how long their prompt was."""
        calls = [c for c in self.calls if c.facts.prompt_tokens and not c.is_embedding]
        return sorted(calls, key=lambda call: call.interval_ns) if len(calls) >= LOOP else []


class Outline:
    def __init__(self, run: Run) -> None:
        self._run = run
        path = critical_path(run)
        self.total_ms = path[-1].end_ms - run.start_ms if path else 0
        self._by_stage: dict[Stage | None, list[Segment]] = defaultdict(list)
        self._by_node: dict[Node | None, list[Segment]] = defaultdict(list)
        for segment in path:
            self._by_stage[segment.stage].append(segment)
            self._by_node[segment.node].append(segment)

    def rows(self, *, fold: bool = True) -> list[Row]:
        """Stages in their order, with other work where it began, and then untraced time."""
        stages = self._folded() if fold else [self.stage_row(s) for s in self._run.stages]
        outside, rest = self._outside()
        rows = []
        for row in stages:
            while outside and row.bars and outside[-1].bars[0][0] < row.bars[0][0]:
                rows.append(outside.pop())
            rows.append(row)
        untraced = self._intervals(s for s in self._by_stage[None] if s.node is None)
        last = rest, Row("untraced", UNTRACED, bars=untraced, critical=untraced)
        shown = (row for row in last if row.calls or row.ms > _SMALLEST_OUTSIDE * self.total_ms)
        return [*rows, *reversed(outside), *shown]

    def stage_row(self, stage: Stage) -> Row:
        start = self._run.start_ms
        row = Row(
            "stage", stage.name, stage.status, [stage], calls=stage.calls, totals=stage.totals
        )
        if stage.start_ms is not None:
            end = self.total_ms if stage.end_ms is None else stage.end_ms - start
            row.bars = [(stage.start_ms - start, max(end, stage.start_ms - start))]
        row.critical = self._intervals(self._by_stage[stage])
        return row

    def critical_of(self, node: Node) -> list[Interval]:
        return self._intervals(self._by_node.get(node, ()))

    def _folded(self) -> list[Row]:
        rows = [self.stage_row(stage) for stage in self._run.stages]
        groups = defaultdict(list)
        for row in rows:
            if row.bars and row.status != "skipped":
                groups[general_name(row.name)].append(row)
        if max(map(len, groups.values()), default=0) < LOOP:
            return rows
        folds: dict[Row, Row | None] = {}
        for name, group in groups.items():
            if len(group) > 1:
                folds |= dict.fromkeys(group) | {group[0]: _repeats(name, group)}
        return [shown for row in rows if (shown := folds.get(row, row))]

    def _outside(self) -> tuple[list[Row], Row]:
        """Those worth a row, latest first; and one row for all the others."""
        named: dict[str, Row] = {}
        start = self._run.start_ms
        for node in self._run.nodes:
            call = node.call if node.call and node.call.span is node.span else None
            is_leaf = node.size == 1 and not node.call and not (node.parent and node.parent.call)
            if node.stage is not None or (node.is_root and not call):
                continue
            critical = self.critical_of(node)
            first, last = node.extent_ns or node.span.interval_ns
            # A span with children stands for its own time alone, as they have their rows.
            bars = [(first // _MS - start, last // _MS - start)] if call or is_leaf else critical
            if bars:
                name = span_name(node)
                row = named.get(name) or named.setdefault(name, Row("outside", name))
                row.nodes.append(node)
                row.bars += bars
                row.critical += critical
                row.calls += [call] if call else []
                if node.span.failed and (call or is_leaf):
                    row.status = "failed"
        ranked = sorted(named.values(), key=lambda row: (not _is_notable(row), -row.ms))
        shown = [
            row
            for row in ranked[:_MOST_OUTSIDE]
            if _is_notable(row) or row.ms > _SMALLEST_OUTSIDE * self.total_ms
        ]
        rest = Row("rest", "(other spans)")
        for row in ranked[len(shown) :]:
            rest.nodes += row.nodes
            rest.bars += row.bars
            rest.critical += row.critical
            rest.calls += row.calls
        for row in (*shown, rest):
            row.bars.sort()
            row.totals = sum_calls(row.calls) if row.calls else None
        return sorted(shown, key=lambda row: -row.bars[0][0]), rest

    def _intervals(self, segments: Iterable[Segment]) -> list[Interval]:
        start = self._run.start_ms
        return merged([(part.start_ms - start, part.end_ms - start) for part in segments])


def lacks_tokens(parts: Iterable[Call | Run]) -> bool:
    """Whether a sum of their tokens may be too low."""
    return any(not SHORT_OF_TOKENS.isdisjoint(each.doubts) for each in parts)


def length(intervals: Iterable[Interval]) -> int:
    return sum(end - start for start, end in intervals)


def merged(intervals: Sequence[Interval], gap: float = 0) -> list[Interval]:
    """In order, with those no more than `gap` apart made one."""
    result: list[Interval] = []
    for start, end in sorted(intervals):
        if result and start - result[-1][1] <= gap:
            result[-1] = result[-1][0], max(end, result[-1][1])
        else:
            result.append((start, end))
    return result


def _is_notable(row: Row) -> bool:
    return bool(row.calls) or row.status == "failed"


def _repeats(name: str, rows: Sequence[Row]) -> Row:
    fold = Row("repeats", name)
    for row in rows:
        fold.stages += row.stages
        fold.bars += row.bars
        fold.critical += row.critical
        fold.calls += row.calls
        if row.status != "complete" and fold.status != "failed":
            fold.status = row.status
    if totals := [row.totals for row in rows if row.totals]:
        fold.totals = _summed(totals)
    return fold


def _summed(parts: Sequence[Totals]) -> Totals:
    """Of stages' totals rather than their calls: an envelope has the first alone."""
    whole = Totals()
    for name in Totals.__struct_fields__:
        if name.endswith(("_calls", "_tokens", "_usd")):
            known = [value for part in parts if (value := getattr(part, name)) is not None]
            setattr(whole, name, sum(known) if known else None)
    lacking = (p.cost_partial or (p.cost_usd is None and p.llm_calls > 0) for p in parts)
    whole.cost_partial = whole.cost_usd is not None and any(lacking)
    return whole
