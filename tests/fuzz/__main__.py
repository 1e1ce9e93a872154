"""Fuzz one target. Install atheris first; further options go to libFuzzer.

python -m tests.fuzz files -max_total_time=60
"""

import argparse
import logging
import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["otel_koji", "otel_koji_collector"]):
    from tests.fuzz.targets import TARGETS


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", choices=TARGETS)
    arguments, options = parser.parse_known_args()
    logging.disable(logging.WARNING)  # each unknown stage name is logged
    check, seeds = TARGETS[arguments.target]
    with tempfile.TemporaryDirectory() as folder:
        for number, seed in enumerate(seeds()):
            Path(folder, str(number)).write_bytes(seed)
        atheris.Setup([sys.argv[0], folder, "-max_len=4096", "-timeout=10", *options], check)
        atheris.Fuzz()


main()
