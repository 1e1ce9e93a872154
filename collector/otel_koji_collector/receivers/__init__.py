"""OTLP's two transports. They only translate; `service` does the work."""
