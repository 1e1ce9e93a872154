"""`otel-koji show`: the waterfall of each run in a file, or of a stored run."""

import argparse
import os
import re
import sys
from collections import deque
from collections.abc import Iterator
from itertools import chain, islice

from otel_koji.files import read_runs
from otel_koji.runs.model import Run
from otel_koji.settings import Settings
from otel_koji_collector.cli import options
from otel_koji_collector.cli.convert import NO_RUNS
from otel_koji_collector.savings.one_run import of_run
from otel_koji_collector.terminal import related_runs
from otel_koji_collector.terminal.progress import Progress
from otel_koji_collector.terminal.savings_report import in_brief
from otel_koji_collector.terminal.waterfall import render_for

_ID = re.compile(r"trc_[0-9a-f]+|[0-9a-f]{32}|[0-9a-f]{48}", re.IGNORECASE)
_EARLIER_RUNS = 2  # of a file, which show what the cache held when a run began
_RUNS_RELATED = 1000  # a file's runs are drawn this many at a time, and related among themselves


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "targets",
        nargs="+",
        metavar="TARGET",
        help="any file that convert reads, or the trc_ id, OTel id or run_id of a stored run",
    )
    parser.add_argument("--expand", action="store_true", help="a row for each repeat of a step")
    options.add_db(parser)
    options.add_settings(parser, intake=False)


def run(arguments: argparse.Namespace) -> int:
    settings = options.read_settings(arguments)
    ids = [t for t in arguments.targets if _ID.fullmatch(t) and not os.path.exists(t)]
    files = [target for target in arguments.targets if target not in ids]
    count = 0
    with Progress() as progress:
        drawings = chain(
            _of_files(files, arguments, settings, progress) if files else (),
            _of_store(ids, arguments, settings, progress) if ids else (),
        )
        for count, drawn in enumerate(drawings, 1):
            progress.clear()
            print("\n\n" * (count > 1) + drawn)
        if not count and not progress.problems:
            progress.note(NO_RUNS)
    return progress.status


def _of_files(
    files: list[str], arguments: argparse.Namespace, settings: Settings, progress: Progress
) -> Iterator[str]:
    # The files are read together, because a run may span them.
    runs = read_runs(files, settings, progress.problem, progress.read, progress.note)
    recent: deque[Run] = deque(maxlen=_EARLIER_RUNS)
    while True:
        drawings, ties = [], []
        for found in islice(runs, _RUNS_RELATED):
            earlier = [each for each in recent if each.agent_id == found.agent_id]
            sources = in_brief(of_run(found, settings, earlier))
            drawings.append(render_for(found, sys.stdout, expand=arguments.expand, sources=sources))
            ties.append(related_runs.ties_of(found))
            recent.append(found)
        if not drawings:
            return
        for drawn, related in zip(drawings, related_runs.among(ties), strict=True):
            yield drawn + related_runs.as_text(related)


def _of_store(
    ids: list[str], arguments: argparse.Namespace, settings: Settings, progress: Progress
) -> Iterator[str]:
    from otel_koji.store import open_store
    from otel_koji_collector.comparison.standouts import against_stored
    from otel_koji_collector.savings.stored import prompts_of
    from otel_koji_collector.terminal.comparison_report import against_usual

    with open_store(arguments.db, settings, create=False) as store:
        for run_id in ids:
            runs = store.find_runs(None, run_id.lower())
            if not runs:
                progress.problem(f"{run_id}: no such file, and no stored run has this id")
            elif len(runs) > 1:
                progress.note(f"{len(runs)} runs have the id {run_id}")
            for found in runs:
                compared = against_stored(store, None, found)
                failed = found.status == "failed"
                closing = against_usual(compared, failed=failed) if compared else []
                sources = in_brief(prompts_of(store, found))
                drawn = render_for(
                    found, sys.stdout, expand=arguments.expand, closing=closing, sources=sources
                )
                related = [(how, r.koji_trace_id, r.name) for how, r in store.related(None, found)]
                yield drawn + related_runs.as_text(related)
