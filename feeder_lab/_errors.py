"""The lab's exceptions."""

from shared._errors import KernelvarError


class LabError(KernelvarError):
    """The lab, or a service that it needs, cannot run."""


class OperatorAwayError(LabError):
    """The operator did not answer, or asked for the request to be sent again later."""
