"""Moved to `sum_tables.py`."""

WIDTHS = (1440, 60, 1)
