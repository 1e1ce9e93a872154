"""The span record that otel-koji uses, and its conversions to and from other formats."""
