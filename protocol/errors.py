"""Errors by their cause: the user's input, the run, or a peer."""


class InputError(ValueError):
    """A file, scenario or option is wrong. The message names the place and the cause."""


class RunError(RuntimeError):
    """The input was sound, but the run could not finish."""


class PeerError(Exception):
    """Bytes from a peer were refused. They are counted under `reason` and dropped."""

    def __init__(self, reason: str, detail: str = "") -> None:
        super().__init__(f"{reason}: {detail}" if detail else reason)
        self.reason = reason
