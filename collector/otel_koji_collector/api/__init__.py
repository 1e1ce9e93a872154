"""Everything on the HTTP port but OTLP itself."""
