"""Runnable examples. They use only the public API and the command line."""
