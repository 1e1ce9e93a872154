"""Pipeline stages as OpenTelemetry spans, and span trees as flat rows."""
