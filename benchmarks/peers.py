"""The three workloads against otel-koji, its previous release, MLflow and Phoenix."""

import pickle
import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path

from benchmarks import installs
from benchmarks.entrants import ENTRANTS, Figures, measure_within, namespace
from benchmarks.folders import scratch
from benchmarks.products import Koji, MLflow, Phoenix
from benchmarks.report import Cell, table
from benchmarks.workloads import AGENTS, PIPELINES, SERVICE, Workload

# Traces, sized so that each product works for five to ten seconds.
TRACES = {
    PIPELINES: {Koji.name: 5_000, MLflow.name: 768, Phoenix.name: 85},
    AGENTS: {Koji.name: 800, MLflow.name: 120, Phoenix.name: 40},
    SERVICE: {Koji.name: 9_000, MLflow.name: 1_000, Phoenix.name: 150},
}
QUICK_DIVISOR = 10
ROUNDS = 3
KILL_TRACES = 170

Round = dict[str, Figures]


def run(
    quick: bool, workloads: Sequence[Workload] = tuple(TRACES), brief: bool = False
) -> Iterator[str]:
    """`brief` measures only the entrants that get every round."""
    prefix = namespace()
    names = [name for name, entrant in ENTRANTS.items() if entrant.every_round or not brief]
    if not prefix and Phoenix.name in names:
        names.remove(Phoenix.name)
        yield (
            "Phoenix is left out: its gRPC port binds every interface, and no network namespace "
            "could be made (that needs `unshare`, `ip`, and root or user namespaces)."
        )
    products = [name for name in names if name == ENTRANTS[name].kind.name]
    for name in products:
        installs.install(name)
    yield (
        f"Against {' and '.join(installs.PEERS[name][0] for name in products[1:])}, all on SQLite, "
        "after the same untimed warm-up request. CPU and memory cover each whole process tree. "
        "Disk is the growth of the store, without its journal. Figures are medians of rounds in "
        "which the products take turns."
    )
    divisor = QUICK_DIVISOR if quick else 1
    with scratch() as folder:
        for workload in workloads:
            rounds: list[Round] = [{} for _ in range(1 if quick else ROUNDS)]
            # A shared machine's speed drifts from minute to minute, so the products take turns.
            for number, taken in enumerate(rounds):
                for name in (name for name in names if not number or ENTRANTS[name].every_round):
                    traces = TRACES[workload][ENTRANTS[name].kind.name] // divisor
                    taken[name] = measure_within(prefix, name, _saved(folder, workload, traces))
            yield f"### {workload.name.capitalize()}"
            yield comparison(rounds)
        if not brief:
            requests = _saved(folder, PIPELINES, KILL_TRACES // divisor)
            yield "### Starting and stopping"
            yield _starting_and_stopping(prefix, products, requests)


def _saved(folder: Path, workload: Workload, traces: int) -> Path:
    """Making requests takes longer than ingesting them, so each set is made once."""
    if not (path := folder / f"{traces} {workload.name}.pickle").exists():
        path.write_bytes(pickle.dumps(workload.build(traces)))
    return path


def comparison(rounds: Sequence[Round]) -> str:
    """Tabulate the medians. Each ratio compares with MLflow's figure of the same round."""
    rows: list[list[Cell]] = []
    for name in rounds[0]:
        pairs = [(taken[name], taken[MLflow.name]) for taken in rounds if name in taken]
        rate, cpu, rss, disk = (
            statistics.median(own[key] for own, _ in pairs)
            for key in ("rate", "cpu", "rss", "disk")
        )
        by_rate = ", ".join(f"{own['rate'] / peer['rate']:.1f}" for own, peer in pairs)
        by_cpu = ", ".join(f"{peer['cpu'] / own['cpu']:.1f}" for own, peer in pairs)
        rows.append([name, rate, by_rate, cpu * 1000, by_cpu, rss, disk])
    speed = ["Spans/s", "Times MLflow's, by round", "CPU µs a span", "MLflow's CPU over this"]
    return table(["", *speed, "Peak MiB", "Disk bytes a span"], rows)


def _starting_and_stopping(prefix: list[str], products: list[str], requests: Path) -> str:
    rows: list[list[Cell]] = []
    for name in products:
        found = measure_within(prefix, name, requests, "kill")
        lost = f"{found['lost']:,} of {found['acknowledged']:,}"
        rows.append([name, found["start-up"], installs.installed_mib(name), lost])
    return table(["", "Start-up, s", "Installed, MiB", "Acknowledged spans lost on kill -9"], rows)
