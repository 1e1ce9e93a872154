"""Moved to `request_processor.py`."""

from otel_koji_collector.service.request_processor import Signal

__all__ = ["Signal"]
