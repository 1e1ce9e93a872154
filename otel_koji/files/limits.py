"""The size limits that bound the memory used to read a file. docs/files.md lists them."""

MAX_SPAN_BYTES = 16 * 2**20  # also of a resource, a scope or an envelope
# Tiny values take fifty times more memory once parsed, so a limit on bytes is not enough.
MAX_SPAN_VALUES = 1_000_000
MAX_WRAPPERS = 8  # arrays and objects around a record
MAX_COMPRESSIONS = 3  # layers of compression, one inside the other
MAX_TRACE_BYTES = 256 * 2**20
MAX_TRACE_SPANS = 250_000

BATCH_BYTES = 2**20
BATCH_SPANS = 512

TOO_LARGE = f"a span or envelope is larger than the limit of {MAX_SPAN_BYTES // 2**20} MiB"
TOO_MANY_VALUES = f"a span or envelope holds more than the limit of {MAX_SPAN_VALUES:,} values"
