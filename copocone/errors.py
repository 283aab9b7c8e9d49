"""The errors that copocone raises on purpose."""


class CopoconeError(Exception):
    """The base class of every error that copocone raises on purpose."""


class InputError(CopoconeError, ValueError):
    """An argument or a file is wrong, or an extra is missing. The message names the cause and the place.

    It is also a `ValueError`.
    """


class TooLargeError(CopoconeError):
    """A request is past a [limit](limits.md). Nothing large has been allocated."""


class SolverError(CopoconeError):
    """Every engine that was allowed to run has failed, and there is no bound on either side."""


class CertificateError(CopoconeError):
    """A certificate does not prove its claim, or none can be made. The message gives the failing condition."""


def counted(count: int, noun: str, plural: str = "") -> str:
    """'1 row', '2 rows'."""
    return f"{count} {noun if count == 1 else plural or noun + 's'}"


def shape_text(shape: tuple[int, ...]) -> str:
    """The shape of an array, for a message."""
    if len(shape) < 2:
        return f"a vector of length {shape[0]}" if shape else "a single number"
    return " x ".join(map(str, shape))
