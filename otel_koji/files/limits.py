"""The sizes that bound the memory of reading. docs/files.md states them."""

MAX_SPAN_BYTES = 16 * 2**20  # also of a resource, a scope or an envelope
# Tiny values swell fifty-fold when parsed, so bytes alone are no bound.
MAX_SPAN_VALUES = 1_000_000
MAX_WRAPPERS = 8  # arrays and objects around a record
MAX_COMPRESSIONS = 3  # one inside the other
MAX_TRACE_BYTES = 256 * 2**20
MAX_TRACE_SPANS = 250_000

BATCH_BYTES = 2**20
BATCH_SPANS = 512

TOO_LARGE = f"a span or envelope is larger than the limit of {MAX_SPAN_BYTES // 2**20} MiB"
TOO_MANY_VALUES = f"a span or envelope holds more than the limit of {MAX_SPAN_VALUES:,} values"
