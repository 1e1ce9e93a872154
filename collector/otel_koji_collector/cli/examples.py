"""The examples that each command's help ends with. A test runs every one."""

EXAMPLES = {
    "convert": ["convert spans.json", "convert --format calls spans.json"],
    "show": ["show spans.json"],
    "serve": ["serve --max-age 30d --sink jsonl:runs.jsonl"],
    "demo": ["demo"],
    "ls": ["ls --status failed --since 1d", "ls --most-expensive --limit 5"],
    "tail": ["tail --status failed"],
    "compare": ["compare before.json after.json --budget 25%"],
    "changes": ["changes --since 7d"],
    "savings": ["savings spans.json", "savings --since 1d --markdown"],
    "mcp": ["mcp --db koji.db"],
    "doctor": ["doctor spans.json", "doctor --db koji.db"],
    "import": ["import spans.json"],
    "export": ["export --format calls --csv --since 7d"],
    "sql": ["sql 'SELECT status, count(*) FROM traces GROUP BY 1'"],
    "keys": ["keys create --tenant acme --scope read", "keys list"],
    "resend": ["resend"],
    "prune": ["prune --max-age 30d"],
    "erase": ["erase --user user-17 --yes"],
    "rebuild": ["rebuild --label region"],
}


def examples_of(command: str) -> str:
    return "examples:\n" + "\n".join(f"  otel-koji {line}" for line in EXAMPLES[command])
