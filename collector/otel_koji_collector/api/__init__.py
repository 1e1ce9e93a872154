"""The routes of the collector's HTTP port, and their description in OpenAPI."""
