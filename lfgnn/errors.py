"""The errors that lfgnn raises on purpose. Each message names the cause and what to do."""


class LfgnnError(Exception):
    """The base of every error below."""


class InputError(LfgnnError):
    """A file or a frame cannot be used."""


class CalibrationError(InputError):
    """A readable frame shows no lenslet grid, or no white image matches it."""


class StreamError(InputError):
    """A stream is foreign, cut off, damaged or of a newer format."""


class UsageError(LfgnnError, ValueError):
    """A setting is unknown, out of range or in conflict with another."""
