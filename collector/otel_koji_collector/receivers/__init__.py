"""OTLP's two transports. They only translate; `ingest` does the work."""
