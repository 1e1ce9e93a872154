"""Where the money came from, and what would save it.

`turns` reads what each prompt was made of, `overlaps` finds what prompts share, `replay` prices the
calls again under a change, `fixes` chooses among changes, and `analysis` makes the report.
"""
