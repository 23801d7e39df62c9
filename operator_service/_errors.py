"""The operator's exceptions. The API gives each its status code."""

from shared._errors import KernelvarError


class NotFoundError(KernelvarError):
    """No such feeder, inverter, design, rule or token."""


class FeederDeletedError(NotFoundError):
    """The feeder was there when the work began."""

    def __init__(self) -> None:
        super().__init__("the feeder has just been deleted")


class ConflictError(KernelvarError):
    """The request is well formed, but not possible in the present state."""


class DatabaseAwayError(KernelvarError):
    """The database cannot be used now. Trying again later may work."""


class SchemaError(KernelvarError):
    """The database, or something stored in it, is not of this version."""


class AbandonedError(KernelvarError):
    """A design was cut short, and is to be run again."""
