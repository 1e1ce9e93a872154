"""The ids of runs that were written, so that a later run of the same trace takes another."""

from collections import OrderedDict
from collections.abc import Sequence

_MAX_TRACES = 10_000  # remembered in each of the two tables below; about 3 MB
_MAX_IDS_A_TRACE = 8  # only a trace's first run and a pipeline can be asked for again


class UsedIds:
    def __init__(self) -> None:
        self._finished: OrderedDict[str, tuple[str, ...]] = OrderedDict()
        # Traces that were cut short are kept apart, so that busy hours do not push them out.
        self._going_on: OrderedDict[str, tuple[str, ...]] = OrderedDict()

    def of(self, trace_id: str) -> set[str]:
        return {*self._finished.get(trace_id, ()), *self._going_on.get(trace_id, ())}

    def add(self, trace_id: str, root_ids: Sequence[str], *, may_go_on: bool) -> None:
        if not root_ids:
            return
        traces = self._going_on if may_go_on else self._finished
        ids = dict.fromkeys((*traces.pop(trace_id, ()), *root_ids))
        first = ("",) if "" in ids else ()
        traces[trace_id] = (*first, *list(filter(None, ids))[-_MAX_IDS_A_TRACE:])
        if len(traces) > _MAX_TRACES:
            traces.popitem(last=False)
