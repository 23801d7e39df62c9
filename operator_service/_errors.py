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


class DatabaseLockedError(DatabaseAwayError):
    """Another transaction holds what this one needs. Other work may succeed."""


class StopNotStoredError(DatabaseAwayError):
    """Its text names no database, so callers may see it."""

    def __init__(self) -> None:
        super().__init__(
            "the stop is not confirmed, since the database did not take it: send it again. "
            "Until then only this process, while it runs, tells its agents to fall back"
        )


class SchemaError(KernelvarError):
    """The database, or something stored in it, is not of this version."""


class AbandonedError(KernelvarError):
    """A design was cut short, and is to be run again."""
