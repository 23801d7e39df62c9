"""The library's exceptions."""

from typing import Any

from shared._errors import InputError, KernelvarError


class FeederError(InputError):
    """A feeder file or model is not usable."""


class ReadingsError(InputError):
    """Readings are not usable."""


class PowerFlowError(KernelvarError):
    """The AC power flow found no solution."""


class DesignError(KernelvarError):
    """A design failed."""


class DesignRefusedError(DesignError):
    """The data is too thin or too old, or the rules did worse than no control on unseen data."""

    calibration: Any = None  # the report of the fit to measured voltages, if it came to one
