"""The one error that the service expects."""


class Failure(Exception):
    """Ends a run. `status` is the HTTP status to answer with."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status
