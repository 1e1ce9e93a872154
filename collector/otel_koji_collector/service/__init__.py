"""The running collector's parts: ingest, access, delivery and upkeep."""
