"""Turn a set of spans into runs with stages and calls. Nothing here does I/O or reads a clock."""
