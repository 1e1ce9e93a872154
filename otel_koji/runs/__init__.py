"""A set of spans to runs with stages and calls. No I/O and no clock."""
