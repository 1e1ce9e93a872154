"""What a forked command finds already loaded."""

import importlib
import warnings

from otel_koji.settings import Settings
from otel_koji_collector.cli import COMMANDS
from otel_koji_collector.service import interpreter

# As pyproject.toml does for the tests' own process.
warnings.filterwarnings("error", module="otel_koji")
warnings.filterwarnings("ignore", category=ResourceWarning)

for name in (
    "tests.support.forking",
    "otel_koji.store.engines.postgres",
    "otel_koji_collector.server",
    *(f"otel_koji_collector.cli.{command.replace('import', 'import_')}" for command in COMMANDS),
):
    importlib.import_module(name)
interpreter.warm_up(Settings())
