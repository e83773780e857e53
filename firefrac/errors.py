"""The errors that firefrac raises, always on every rank."""


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class ConvergenceError(RuntimeError):
    """A solve or a step failed. The last good state is kept."""
