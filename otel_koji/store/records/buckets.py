"""Moved to `sums.py`."""

from otel_koji.store.records.sums import bin_of

__all__ = ["bin_of"]
