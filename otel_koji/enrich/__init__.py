"""Add what the spans do not record themselves: cost, energy and findings of PII."""
