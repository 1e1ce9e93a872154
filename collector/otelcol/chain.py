"""`make chain`: otelcol -> otel-koji -> Jaeger on loopback, until Ctrl-C.

The addresses come from the same variables as in the configurations beside this file.
"""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

CONFIGS = Path(__file__).resolve().parent
PEERS = CONFIGS.parent.parent / ".peers"
DEFAULTS = {
    "OTELCOL_GRPC": "127.0.0.1:4317",
    "OTELCOL_HTTP": "127.0.0.1:4318",
    "OTEL_KOJI_GRPC": "127.0.0.1:14317",
    "OTEL_KOJI_HTTP": "127.0.0.1:14318",
    "JAEGER_OTLP_GRPC": "127.0.0.1:24317",
    "JAEGER_QUERY_HTTP": "127.0.0.1:16686",
}
START_SECONDS = 120


def start(
    name: str, command: list[str], ready: str, env: dict[str, str]
) -> subprocess.Popen[bytes]:
    log_path = Path(f"{name}.log")
    with log_path.open("wb") as log:
        # In a session of its own, so that Ctrl-C reaches only us and we stop them in order.
        process = subprocess.Popen(command, stdout=log, stderr=log, env=env, start_new_session=True)
    deadline = time.monotonic() + START_SECONDS
    try:
        while ready not in (said := log_path.read_text(errors="replace")):
            if process.poll() is not None or time.monotonic() > deadline:
                sys.exit(f"{name} did not start:\n{said[-2000:]}")
            time.sleep(0.1)
    except BaseException:
        process.kill()
        raise
    return process


def main() -> None:
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else PEERS / "chain").absolute()
    folder.mkdir(parents=True, exist_ok=True)
    os.chdir(folder)
    env = DEFAULTS | dict(os.environ)
    koji = [str(Path(sys.executable).with_name("otel-koji")), "serve"]
    koji += ["--forward", f"grpc://{env['JAEGER_OTLP_GRPC']}"]
    koji += ["--jaeger-url", f"http://{env['JAEGER_QUERY_HTTP']}"]
    ready = "Everything is ready."
    links = [
        ("jaeger", [f"{PEERS}/jaeger", "--config", f"{CONFIGS}/jaeger.yaml"], ready),
        ("otel-koji", koji, "listening on"),
        ("otelcol", [f"{PEERS}/otelcol", "--config", f"{CONFIGS}/inline.yaml"], ready),
    ]
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    running: dict[str, subprocess.Popen[bytes]] = {}
    try:
        for name, command, line in links:
            running[name] = start(name, command, line, env)
        print(
            f"Send OTLP to   {env['OTELCOL_GRPC']} (gRPC) or http://{env['OTELCOL_HTTP']}\n"
            f"Dashboard      http://{env['OTEL_KOJI_HTTP']}\n"
            f"Jaeger's API   http://{env['JAEGER_QUERY_HTTP']}/api/v3/services\n"
            f"Data and logs  {folder}\nCtrl-C stops all three.",
            flush=True,
        )
        while not (
            ended := [name for name, process in running.items() if process.poll() is not None]
        ):
            time.sleep(0.5)
        sys.exit(f"{ended[0]} has ended; see {folder / ended[0]}.log")
    except KeyboardInterrupt:
        pass
    finally:
        for process in reversed(running.values()):
            process.terminate()
            process.wait()


if __name__ == "__main__":
    main()
