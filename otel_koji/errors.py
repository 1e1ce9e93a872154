"""The exceptions that are shared between packages, and the import of optional dependencies."""

import importlib
from types import ModuleType


class BadInput(ValueError):
    """Data or configuration that cannot be used. The message names the cause."""


class Unavailable(Exception):
    """A store or destination cannot accept a write now. The same write may succeed later."""


class Refused(Exception):
    """A destination will never accept this data. Sending it again would not help."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise BadInput(
            f"{module} is not installed ({error}); it comes with otel-koji[{extra}]. "
            f"In a clone, run: pip install '.[{extra}]'"
        ) from error
