"""Cost, energy and PII: what the spans do not say themselves."""
