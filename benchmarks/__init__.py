"""Benchmarks. A section is a module with `run(quick)`, and a line in `__main__.SECTIONS`."""
