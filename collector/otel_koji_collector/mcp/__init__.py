"""`otel-koji mcp`: the API's answers as tools for a coding agent. It only reads."""
