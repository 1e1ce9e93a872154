"""The former name of `listener`."""

from otel_koji_collector.receivers.listener import MAX_CONNECTIONS

__all__ = ["MAX_CONNECTIONS"]
