"""Map each kind of error to its HTTP status, gRPC code and metric label."""

from typing import NamedTuple

from google.protobuf.duration_pb2 import Duration
from google.rpc import code_pb2, error_details_pb2, status_pb2

from otel_koji.compression import TooLarge
from otel_koji.errors import BadInput, Unavailable
from otel_koji.store import Store
from otel_koji_collector.service import throttled_log
from otel_koji_collector.service.access import Denied, Forbidden
from otel_koji_collector.service.ingest import RETRY_SECONDS


class Answer(NamedTuple):
    outcome: str
    http: int
    grpc: int


# Overload is 503 and UNAVAILABLE: Python's exporters do not retry a 429, nor otelcol a bare
# RESOURCE_EXHAUSTED.
_ANSWERS = (
    (TooLarge, Answer("too_large", 413, code_pb2.RESOURCE_EXHAUSTED)),
    (BadInput, Answer("bad_request", 400, code_pb2.INVALID_ARGUMENT)),
    (Forbidden, Answer("denied", 403, code_pb2.PERMISSION_DENIED)),
    (Denied, Answer("denied", 401, code_pb2.UNAUTHENTICATED)),
    (Unavailable, Answer("retry", 503, code_pb2.UNAVAILABLE)),
)
# This allows 16 KiB of the sender's own headers, and room for those that its library adds.
MAX_HEADER_BYTES = 18 * 2**10
REFUSALS = (BadInput, Denied, Unavailable)
RETRY_INFO = error_details_pb2.RetryInfo(retry_delay=Duration(seconds=RETRY_SECONDS))


def answer_to(error: Exception) -> Answer:
    return next(answer for kind, answer in _ANSWERS if isinstance(error, kind))


def status_message(code: int, message: str) -> status_pb2.Status:
    """Build the status that OTLP sends with an error, with a retry delay where one applies."""
    status = status_pb2.Status(code=code, message=message[:1000].encode(errors="replace").decode())
    if code == code_pb2.UNAVAILABLE:
        status.details.add().Pack(RETRY_INFO)
    elif code == code_pb2.INVALID_ARGUMENT:
        violation = error_details_pb2.BadRequest()
        violation.field_violations.add(field="body", description=status.message)
        status.details.add().Pack(violation)
    return status


def public_message(error: Exception, store: Store) -> str:
    """Return the error's message for the caller, without the store's path or address."""
    message, label = str(error), store.database.label
    if not message.startswith((f"{label}: ", f"{label} is ")):
        return message
    if store.database.dialect == "sqlite":
        return "the store" + message.removeprefix(label)
    throttled_log.warn("the store failed", message)  # the driver's message names hosts and users
    return "the store failed or does not answer; the collector's log says why"
