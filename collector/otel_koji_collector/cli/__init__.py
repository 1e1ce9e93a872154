"""The `otel-koji` command. Each subcommand is a module with `add_arguments` and `run`."""

import argparse
import importlib
import io
import logging
import os
import sys
import textwrap
from collections.abc import Sequence

from otel_koji.errors import BadInput, Unavailable
from otel_koji_collector.cli.examples import examples_of
from otel_koji_collector.terminal.text import printable

_HELP_WIDTH = 78
# Only the chosen module is imported, so `convert` starts fast and needs no extra.
COMMANDS = {
    "convert": "turn span files into rows",
    "show": "draw the waterfall of a run, from a file or the store",
    "serve": "run the collector",
    "demo": "run a collector on sample runs and print its URL",
    "ls": "list stored runs",
    "tail": "watch runs arrive",
    "compare": "find the stage that got worse",
    "changes": "find what got worse or better lately, since when, and why",
    "savings": "say where the money went, and what would save it",
    "mcp": "answer a coding agent's questions about your runs, over MCP",
    "doctor": "say what your instrumentation fails to report, and how to fix it",
    "import": "store span files and envelope files",
    "export": "write stored runs as rows",
    "sql": "run a read-only query",
    "keys": "create, list and revoke API keys",
    "resend": "send again what a sink or a forward target refused",
    "prune": "delete old runs",
    "erase": "permanently delete a user, a session or a run",
    "rebuild": "derive every row again from the stored spans",
}


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    arguments, unknown = _parser(words[0] if words else "").parse_known_args(words)
    if unknown:  # argparse would show the usage of `otel-koji`, and not this command's flags
        arguments.usage_error(f"unrecognized arguments: {printable(' '.join(unknown))}")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the locale cannot spell
        sys.stdout.reconfigure(errors="backslashreplace")
    logging.basicConfig(format="otel-koji: %(message)s", level=logging.WARNING)
    try:
        status = int(arguments.run(arguments) or 0)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader left, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (BadInput, Unavailable, OSError) as error:
        print(f"otel-koji: {printable(str(error))}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return status


def _parser(chosen: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="otel-koji",
        description="Which stage was slow, failed or cost the money?",
        epilog="`otel-koji COMMAND --help` lists a command's flags; --version prints the version.",
    )
    if chosen == "--version":
        from importlib.metadata import version

        parser.add_argument("--version", action="version", version=version("otel-koji"))
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, purpose in COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        if name == chosen:
            module = importlib.import_module(f"{__name__}.{name.replace('import', 'import_')}")
            module.add_arguments(command)
            notes = textwrap.fill(command.epilog or "", _HELP_WIDTH)
            command.epilog = f"{notes}\n\n{examples_of(name)}".lstrip()
            command.formatter_class = argparse.RawDescriptionHelpFormatter
            command.set_defaults(run=module.run, usage_error=command.error)
    return parser
