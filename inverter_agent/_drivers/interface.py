"""The interface between the control loop and a device."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from inverter_agent._drivers.record import Record
from shared._clock import Clock, SystemClock
from shared._errors import KernelvarError
from shared._inverter import InverterLimits


class DeviceError(KernelvarError):
    """The device did not answer, or refused. The agent tries again at the next tick."""


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """One look at a site. Leave as None whatever the device does not give.

    Give a meter's values as `net_*` if the inverter is behind it, else as `load_*`.
    """

    pv_kw: float | None = None  # positive when generating
    q_kvar: float | None = None  # positive when injecting
    voltage_v: float | None = None
    voltage_pu: float | None = None  # the mean of the phases
    highest_voltage_pu: float | None = None  # of the phases
    lowest_voltage_pu: float | None = None
    load_kw: float | None = None  # positive when consuming
    load_kvar: float | None = None
    net_kw: float | None = None  # positive when importing
    net_kvar: float | None = None
    limits: InverterLimits | None = None
    idle: str | None = None  # why the inverter can give no vars now, such as "asleep"
    meter_problem: str | None = None


@dataclass(frozen=True, kw_only=True)
class DeviceInfo:
    """What `kernelvar-agent probe` says about a device, beside a measurement."""

    manufacturer: str | None = None
    model: str | None = None
    firmware: str | None = None
    serial_number: str | None = None
    setpoint: str | None = None  # how it takes a setpoint, in words; None if it takes none
    reversion_timer: bool = False
    warnings: tuple[str, ...] = ()
    details: Mapping[str, object] = field(default_factory=dict)  # anything that JSON can hold


@dataclass(frozen=True, kw_only=True)
class DriverConfig:
    """The user's settings, as a driver's factory receives them."""

    device: str
    unit: int | None = None
    meter: str | None = None
    meter_unit: int | None = None
    meter_number: int | None = None  # among the meters of one map, from 1
    meter_kind: Literal["net", "load"] = "net"
    map_file: Path | None = None
    nominal_voltage_v: float | None = None
    rating_kva: float | None = None
    commissioned: bool = False  # the user has proven the direction of the vars
    site: str = ""
    timeout_s: float = 3.0
    period_s: float = 30.0
    revert_s: int = 120
    options: Mapping[str, str] = field(default_factory=dict)
    clock: Clock = field(default_factory=SystemClock)
    record: Record = field(default_factory=Record)


class Driver(ABC):
    """One inverter, and its site's meter if there is one.

    Calls come from one thread at a time. Connect in `read`, not in the constructor: the device
    may be asleep when the agent starts. Give up on any request after `DriverConfig.timeout_s`.
    """

    clock: Clock | None = None
    """Set by a driver whose simulation's time should drive the agent."""

    @abstractmethod
    def read(self) -> Measurement:
        """Measure the site. Called first in every tick."""

    @abstractmethod
    def write(self, q_kvar: float) -> float:
        """Set the reactive power, positive to inject. Returns what was set, after rounding."""

    @abstractmethod
    def release(self) -> None:
        """Hand the inverter back to its own settings, and raise unless that is done.

        It is also called for what an earlier run left, so perhaps before any `write`.
        """

    def hold(self) -> float | None:
        """Keep the last setpoint in force. Called instead of `write` when it has not moved.

        Returns what is in force, if that may differ from what `write` returned.
        """
        return None

    def read_setpoint(self) -> float | None:
        """The setpoint that the device holds, 0 if it is switched off. None: it cannot tell."""
        return None

    def is_resting(self) -> bool:
        """Whether a new setpoint should wait if it safely can, as one stored in flash should."""
        return False

    def has_own_volt_var(self) -> bool:
        """Whether the inverter runs a volt-var curve of its own once it is released."""
        return False

    def describe(self) -> DeviceInfo:
        """Say what the device is, without writing to it."""
        return DeviceInfo(setpoint="through its driver")

    def close(self) -> None:  # noqa: B027
        """Free sockets and ports."""
