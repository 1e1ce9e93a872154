"""What an operator runs: the command line and the collector. Nothing here is a Python API."""
