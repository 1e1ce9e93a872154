"""Lists, look-ups and statistics."""
