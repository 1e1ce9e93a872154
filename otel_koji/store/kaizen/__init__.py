"""Kaizen's tasks and feedback."""
