"""Coverage-guided fuzzing with atheris: see `python -m tests.fuzz --help`."""
