"""otel-koji and its peers as servers on loopback, and what their process trees use."""

import os
import re
import signal
import sqlite3
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import Self

import psutil
import urllib3

from benchmarks.folders import KEPT, ROOT, bytes_under
from tests.support.servers import HOST, free_port

_OWN_BIN = Path(sys.executable).parent


def wait_until(condition: Callable[[], object], what: str, seconds: float = 600) -> None:
    """The pause grows with the wait, so polling adds about 1% to a time and little to the load."""
    started = time.monotonic()
    while not condition():
        if (waited := time.monotonic() - started) > seconds:
            raise TimeoutError(f"waited {seconds:g} s for {what}")
        time.sleep(max(0.005, waited / 100))


def tree(pid: int) -> list[psutil.Process]:
    root = psutil.Process(pid)
    return [root, *root.children(recursive=True)]


def cpu_seconds(pid: int) -> float:
    """Of a process and its descendants, living or reaped."""
    total = 0.0
    for process in tree(pid):
        with suppress(psutil.NoSuchProcess):
            total += sum(process.cpu_times()[:4])
    return total


def only_loopback_is_up() -> bool:
    return [name for name, link in psutil.net_if_stats().items() if link.isup] == ["lo"]


class Product:
    """A server with its data in `folder`. It can be started again after `kill()`."""

    name: str
    health_path: str
    count_sql = "SELECT count(*) FROM spans"
    headers: dict[str, str] = {}
    workers = 1

    def __init__(self, folder: Path, bin_folder: Path) -> None:
        self.data, self._log, self._bin = folder / "data", folder / "server.log", bin_folder
        self.data.mkdir(parents=True)
        self.db = str(self.data / f"{self.name}.db")
        self.http_port, self.grpc_port = free_port(), free_port()
        self.url, self.grpc = f"http://{HOST}:{self.http_port}", f"{HOST}:{self.grpc_port}"
        self.startup_seconds = 0.0

    def command(self) -> list[str]:
        raise NotImplementedError

    def variables(self) -> dict[str, str]:
        return {}

    def __enter__(self) -> Self:
        program, *words = self.command()
        started = time.perf_counter()
        with self._log.open("ab") as log:
            self.process = subprocess.Popen(
                [self._bin / program, *words],
                env=os.environ | {"PATH": f"{self._bin}:{os.defpath}"} | self.variables(),
                cwd=self.data,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        try:
            wait_until(self._is_ready, f"{self.name} to start")
        except BaseException:
            self.kill()
            raise
        self.startup_seconds = time.perf_counter() - started
        return self

    def __exit__(self, *exception: object) -> None:
        self.kill()

    def kill(self) -> None:
        """kill -9, for the whole tree."""
        processes = tree(self.process.pid) if self.process.poll() is None else []
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        for process in processes:  # some may have left the group
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self.process.wait()

    def memory_mib(self, kind: str = "VmHWM") -> float:
        """The sum over the tree of the kernel's own peaks, or with `VmRSS` of present sizes."""
        return sum(self.sizes_mib(kind))

    def sizes_mib(self, kind: str = "VmHWM") -> list[float]:
        sizes = []
        for process in tree(self.process.pid):
            with suppress(OSError):
                status = Path(f"/proc/{process.pid}/status").read_text()
                sizes += [int(kib) / 1024 for kib in re.findall(rf"{kind}:\s*(\d+)", status)]
        return sizes

    def queryable_spans(self) -> int:
        self._require_alive()
        return self.ask(self.count_sql)

    def disk_bytes(self) -> int:
        """The database as it is once its journal is folded in, and any other file."""
        database = self.ask(
            "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
        )
        with_journals = sum(path.stat().st_size for path in self.data.glob(f"{self.name}.db*"))
        return bytes_under(self.data) - with_journals + database

    def ask(self, sql: str) -> int:
        if "://" in self.db:
            import psycopg

            with psycopg.connect(self.db) as postgres:
                return int(postgres.execute(sql).fetchall()[0][0] or 0)
        uri = f"{Path(self.db).as_uri()}?mode=ro"
        with closing(sqlite3.connect(uri, uri=True, timeout=120)) as sqlite:
            return int(sqlite.execute(sql).fetchone()[0] or 0)

    def _require_alive(self) -> None:
        if self.process.poll() is not None:
            raise RuntimeError(f"{self.name} exited:\n{self._log.read_text()[-3000:]}")

    def _is_ready(self) -> bool:
        self._require_alive()
        with suppress(urllib3.exceptions.HTTPError):
            return urllib3.request("GET", self.url + self.health_path, retries=False).status == 200
        return False


class Koji(Product):
    name, health_path = "otel-koji", "/healthz"
    # Spans count once their run's row is there, not merely once they are stored.
    count_sql = "SELECT sum(span_count) FROM silver_traces"

    def __init__(
        self,
        folder: Path,
        bin_folder: Path = _OWN_BIN,
        *,
        db: str = "",
        flags: tuple[str, ...] = (),
    ) -> None:
        super().__init__(folder, bin_folder)
        self.db, self._flags = db or self.db, flags

    def command(self) -> list[str]:
        addresses = ["--http", f"{HOST}:{self.http_port}", "--grpc", self.grpc]
        workers = ["--workers", str(self.workers)] if self.workers > 1 else []
        return ["otel-koji", "serve", "--db", self.db, *addresses, *workers, *self._flags]


class PreviousKoji(Koji):
    """The previous release, taken from the git history and run with this checkout's packages."""

    commit = "d700f07"

    @classmethod
    def source(cls) -> Path:
        if not (folder := KEPT / cls.commit).exists():
            archive = subprocess.check_output(["git", "-C", ROOT, "archive", cls.commit])
            folder.mkdir(parents=True)
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        return folder

    @classmethod
    def variables(cls) -> dict[str, str]:
        return {"PYTHONPATH": f"{cls.source()}:{cls.source() / 'collector'}"}


class MLflow(Product):
    name, health_path = "mlflow", "/health"
    headers = {"x-mlflow-experiment-id": "0"}

    def command(self) -> list[str]:
        return [
            *("mlflow", "server", "--host", HOST, "--port", str(self.http_port)),
            *("--workers", str(self.workers)),
            *("--backend-store-uri", f"sqlite:///{self.db}"),
            *("--artifacts-destination", str(self.data / "art")),
        ]

    def variables(self) -> dict[str, str]:
        return {
            "MLFLOW_DISABLE_TELEMETRY": "true",
            "MLFLOW_MODEL_CATALOG_URI": "",
            "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
        }


class Phoenix(Product):
    name, health_path = "phoenix", "/healthz"

    def command(self) -> list[str]:
        if not only_loopback_is_up():
            raise RuntimeError("Phoenix's gRPC port binds every interface; use a network namespace")
        return ["phoenix", "serve"]

    def variables(self) -> dict[str, str]:
        return {
            "PHOENIX_HOST": HOST,
            "PHOENIX_PORT": str(self.http_port),
            "PHOENIX_GRPC_PORT": str(self.grpc_port),
            "PHOENIX_WORKING_DIR": str(self.data),
            "PHOENIX_TELEMETRY_ENABLED": "false",
            "PHOENIX_ALLOW_EXTERNAL_RESOURCES": "false",
            "PHOENIX_DISABLE_AGENT_ASSISTANT": "true",
            "PHOENIX_ALLOWED_SANDBOX_PROVIDERS": "NONE",
            "PHOENIX_ENABLE_MCP_SERVER": "false",
        }
