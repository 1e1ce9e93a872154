"""Start `otel-koji` as a fork of a process that has already imported it.

The tests start it hundreds of times, and importing is most of their work. `make test` asks for
forks with `--fork-commands`; `make floors` and `make interop` start it as a user does.
"""

import multiprocessing
import os
import signal
import subprocess
import sys
from multiprocessing import forkserver

is_on = False
_context = multiprocessing.get_context("forkserver")


def turn_on():
    global is_on
    _context.set_forkserver_preload(["tests.support.preloaded"])
    forkserver.ensure_running()
    is_on = True


class Forked:
    """As much of `Popen` as the tests use. Output is appended to the two files."""

    def __init__(self, words, stdout, stderr, cwd="."):
        arguments = words, stdout, stderr, {**os.environ}, cwd
        self._process = _context.Process(target=_run, args=arguments)
        self._process.start()
        self.args, self.pid = words, self._process.pid

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self._process.kill()


def _run(words, stdout, stderr, environment, cwd):
    from otel_koji_collector.cli import main

    for descriptor, path in ((1, stdout), (2, stderr)):
        with open(path, "ab") as file:
            os.dup2(file.fileno(), descriptor)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    sys.exit(main(words))
