"""Errors that a user can mend. Each message names the cause and the fix."""


class CaladError(Exception):
    """The base of all of them. The command lines print it and exit with code 2."""


class InputError(CaladError, ValueError):
    """The data or an option cannot be used."""


class ModelError(CaladError, ValueError):
    """A model, or a file stored with one, is absent, damaged or from a newer release."""


class BackendError(CaladError, RuntimeError):
    """A backend is not installed, cannot start, or failed."""


class WrongResultsError(BackendError):
    """A backend runs, and misses the model's self-test."""


class GpuMemoryError(BackendError):
    """The GPU's memory ran out, so a smaller profile may work."""
