"""The errors and warnings that the package raises on purpose."""


class TpdateError(Exception):
    """A failure whose message names its cause and its remedy. The command exits with 1."""


class InputError(TpdateError, ValueError):
    """Input or usage that cannot be accepted. The command exits with 2."""


class TpdateWarning(UserWarning):
    """The run goes on, but its result deserves a second look."""
