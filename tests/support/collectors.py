"""The real command line and a real collector process, for tests."""

import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path
from tempfile import NamedTemporaryFile

import grpc
import urllib3

from otel_koji.spans import otlp_proto
from tests.support import forking
from tests.support.servers import HOST, free_port, wait_for

COMMAND = str(Path(sys.executable).with_name("otel-koji"))
EXPORT = "/opentelemetry.proto.collector.trace.v1.TraceService/Export"
_READY = re.compile(r"listening on (\S+) and on gRPC (\S+);")


def cli(*words, status=0, **options):
    """Run `otel-koji`, and check its exit status."""
    words = list(map(str, words))
    if forking.is_on and options.keys() <= {"cwd"}:
        done = _run_forked(words, **options)
    else:
        done = subprocess.run(
            [COMMAND, *words], capture_output=True, text=True, timeout=120, **options
        )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def _run_forked(words, **options):
    with NamedTemporaryFile("r") as out, NamedTemporaryFile("r") as err:
        process = forking.Forked(words, out.name, err.name, **options)
        try:
            return subprocess.CompletedProcess(words, process.wait(120), out.read(), err.read())
        finally:
            process.kill()


def cli_rows(*words, **options):
    return [json.loads(line) for line in cli(*words, **options).stdout.split("\n") if line]


def body_of(spans):
    return otlp_proto.encode(spans).SerializeToString()


class Collector:
    """`otel-koji serve` on free ports, which it keeps across a restart."""

    def __init__(self, folder, *flags, db=None, env=None, ca=None, prefix=()):
        Path(folder).mkdir(parents=True, exist_ok=True)
        self.db = str(db or Path(folder) / "koji.db")
        self.flags, self.env, self.prefix = list(map(str, flags)), env or {}, list(prefix)
        self.log_path = Path(folder) / "collector.log"
        self.url, self.grpc = f"http://{HOST}:{free_port()}", f"{HOST}:{free_port()}"
        self.process = None
        self._http = urllib3.PoolManager(ca_certs=ca, retries=False, timeout=60, maxsize=16)

    def __enter__(self):
        return self.start()

    def __exit__(self, *exception):
        self.kill()
        assert exception[0] or "Traceback" not in self.log, self.log

    @property
    def log(self):
        return self.log_path.read_text() if self.log_path.exists() else ""

    def start(self):
        before = len(self.log)
        addresses = ["--http", self.url.partition("://")[2], "--grpc", self.grpc]
        words = ["serve", "--db", self.db, *addresses, *self.flags]
        if forking.is_on and not (self.prefix or self.env):
            self.process = forking.Forked(words, self.log_path, self.log_path)
        else:
            with self.log_path.open("a") as log:
                self.process = subprocess.Popen(
                    [*self.prefix, COMMAND, *words],
                    stdout=log,
                    stderr=log,
                    env=os.environ | self.env,
                )

        def ready():
            assert self.process.poll() is None, self.log
            return _READY.search(self.log, before)

        wait_for(ready, 60, "the collector")
        self.url, self.grpc = ready().groups()
        return self

    def stop(self):
        """SIGTERM, which must end in a clean exit."""
        self.process.send_signal(signal.SIGTERM)
        assert self.process.wait(60) == 0, self.log

    def kill(self):
        self.process.kill()
        self.process.wait()
        self._http.clear()

    def request(self, method, path, key=None, headers=None, **options):
        """A urllib3 response; pass `json=`, `body=` or `fields=`."""
        headers = ({"X-API-Key": key} if key else {}) | (headers or {})
        return self._http.request(method, self.url + path, headers=headers, **options)

    def get(self, path, key=None, status=200, **fields):
        response = self.request("GET", path, key, fields=fields or None)
        assert response.status == status, response.data
        return response.json()

    def post_otlp(self, body, key=None, headers=None):
        kind = "application/json" if body[:1] == b"{" else "application/x-protobuf"
        headers = {"Content-Type": kind} | (headers or {})
        return self.request("POST", "/v1/traces", key, headers, body=body)

    def send(self, spans_or_body, key=None):
        """Send span records or a request body over HTTP; it must be acknowledged."""
        body = spans_or_body if isinstance(spans_or_body, bytes) else body_of(spans_or_body)
        response = self.post_otlp(body, key)
        assert response.status == 200, response.data

    def send_grpc(self, body, **options):
        with grpc.insecure_channel(self.grpc) as channel:
            return channel.unary_unary(EXPORT)(body, timeout=60, **options)

    def create_key(self, tenant="default", app="", *scopes):
        flags = ["--tenant", tenant, "--app", app, *(f"--scope={scope}" for scope in scopes)]
        return cli("keys", "create", "--db", self.db, *flags).stdout.strip()

    def metric(self, name, key=None):
        """The sum of a metric over its labels."""
        text = self.request("GET", "/metrics", key).data.decode()
        return sum(map(float, re.findall(rf"^otel_koji_{name}(?:{{.*}})? (\S+)$", text, re.M)))
