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
