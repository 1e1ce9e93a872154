"""The write path: adding spans, deriving rows again, and deleting."""
