"""The errors that copocone raises on purpose."""


class CopoconeError(Exception):
    """Base of every error of ours."""


class InputError(CopoconeError, ValueError):
    """An argument or a file is wrong. The message names the cause and the place."""


class TooLargeError(CopoconeError):
    """A request is past a stated limit. Nothing large has been allocated."""


class SolverError(CopoconeError):
    """Every engine that was allowed to run has failed."""


class CertificateError(CopoconeError):
    """A certificate does not prove its claim, or none can be made. The message gives the failing condition."""


def shape_text(shape: tuple[int, ...]) -> str:
    """The shape of an array, for a message."""
    if len(shape) < 2:
        return f"a vector of length {shape[0]}" if shape else "a single number"
    return " x ".join(map(str, shape))
