"""A driver as the rest of the agent sees it: signs put right, values checked, load recovered."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from inverter_agent._drivers import (
    DeviceError,
    DeviceInfo,
    Driver,
    Measurement,
    Record,
    RecordError,
)
from inverter_agent._settings import DeviceSettings
from shared._inverter import InverterLimits
from shared._sensor_checks import PLAUSIBLE_VOLTAGE_PU

_PLAUSIBLE_SHARE_OF_RATING = 3.0  # a derated inverter's rating can be well under its output
_PLAUSIBLE_KW = 1e7


class Site:
    def __init__(
        self, driver: Driver, settings: DeviceSettings, record: Record | None = None
    ) -> None:
        self._driver = driver
        self._settings = settings
        self._record = record or Record()
        self.applied_kvar: float | None = None  # the last setpoint of this run, until released
        self._may_hold_older = self._record.needs_release
        self.record_problem: str | None = None

    @property
    def needs_release(self) -> bool:
        """This run or an earlier one may have changed the inverter."""
        return self._record.needs_release

    def read(self) -> Measurement:
        with _driver_faults():
            return self._clean(self._driver.read())

    def write(self, q_kvar: float) -> float:
        self._mark()
        with _driver_faults():
            applied = self._signed(self._driver.write(self._sign("setpoint") * q_kvar), "setpoint")
        self.applied_kvar = q_kvar if applied is None else applied
        return self.applied_kvar

    def hold(self) -> float:
        self._mark()
        with _driver_faults():
            held = self._signed(self._driver.hold(), "setpoint")
        self.applied_kvar = (self.applied_kvar or 0.0) if held is None else held
        return self.applied_kvar

    def release(self) -> None:
        """Hand the inverter back, if it was ever taken."""
        if self.needs_release:
            with _driver_faults():
                self._driver.release()
            self._record.clear()
        self.applied_kvar, self._may_hold_older = None, False

    def read_setpoint(self) -> float | None:
        """What the device holds. If its driver cannot tell, the last setpoint that it took."""
        with _driver_faults():
            held = self._signed(self._driver.read_setpoint(), "setpoint")
        if held is not None:
            self.applied_kvar = held
        return self.applied_kvar if self._may_hold_older else self.applied_kvar or 0.0

    def is_resting(self) -> bool:
        with suppress(DeviceError), _driver_faults():
            return self._driver.is_resting()
        return False

    def has_own_volt_var(self) -> bool:
        with _driver_faults():
            return self._driver.has_own_volt_var()

    def describe(self) -> DeviceInfo:
        with _driver_faults():
            return self._driver.describe()

    def close(self) -> None:
        with _driver_faults():
            self._driver.close()

    def _mark(self) -> None:
        """Before a write, which may arrive though it fails. Without the mark no setting is lost."""
        try:
            self._record.keep({})
            self.record_problem = None
        except RecordError as error:
            self.record_problem = str(error)

    def _sign(self, what: str) -> float:
        return -1.0 if what in self._settings.invert else 1.0

    def _signed(self, value: float | None, what: str) -> float | None:
        value = _number(value)
        return None if value is None else self._sign(what) * value + 0.0

    def _clean(self, raw: Measurement) -> Measurement:
        limits = self._limits(raw.limits)
        most = _PLAUSIBLE_SHARE_OF_RATING * raw.limits.kva if raw.limits else _PLAUSIBLE_KW
        pv_kw = _number(raw.pv_kw, -most, most)
        q_kvar = _number(self._signed(raw.q_kvar, "vars"), -most, most)
        voltage_v, voltage_pu = _number(raw.voltage_v), raw.voltage_pu
        if voltage_pu is None and voltage_v and self._settings.nominal_voltage_v:
            voltage_pu = voltage_v / self._settings.nominal_voltage_v
        # The guard judges these itself. A mean of 1.25 pu is no input for a rule, but may be true.
        phases = [_number(x) for x in (voltage_pu, raw.highest_voltage_pu, raw.lowest_voltage_pu)]
        live = [x for x in phases if x and x > 0]

        load_kw = self._signed(raw.load_kw, "meter-kw")
        load_kvar = self._signed(raw.load_kvar, "meter-kvar")
        net_kw = self._signed(raw.net_kw, "meter-kw")
        net_kvar = self._signed(raw.net_kvar, "meter-kvar")
        # A net meter sees load less our own output. Left in, our vars would feed back as load.
        own_kw = 0.0 if pv_kw is None and raw.idle else pv_kw
        own_kvar = (0.0 if raw.idle else self.applied_kvar or 0.0) if q_kvar is None else q_kvar
        if load_kw is None and net_kw is not None and own_kw is not None:
            load_kw = net_kw + own_kw
        if load_kvar is None and net_kvar is not None and own_kw is not None:
            load_kvar = net_kvar + own_kvar

        return replace(
            raw,
            pv_kw=pv_kw,
            q_kvar=q_kvar,
            voltage_v=voltage_v,
            voltage_pu=_number(voltage_pu, *PLAUSIBLE_VOLTAGE_PU),
            highest_voltage_pu=max(live, default=None),
            lowest_voltage_pu=min(live, default=None),
            load_kw=load_kw,
            load_kvar=load_kvar,
            net_kw=net_kw if _number(raw.load_kw) is None else None,  # only as the load's source
            net_kvar=net_kvar if _number(raw.load_kvar) is None else None,
            limits=limits,
        )

    def _limits(self, limits: InverterLimits | None) -> InverterLimits | None:
        kva = self._settings.rating_kva
        if kva is None:
            return limits
        if limits is None:
            return InverterLimits(kva=kva)
        return limits.model_copy(update={"kva": min(kva, limits.kva)})


def device_warnings(info: DeviceInfo, measured: Measurement) -> list[str]:
    """What an installer should know about a device before leaving an agent on it."""
    warnings = list(info.warnings)
    if info.setpoint is None:
        warnings.append("it takes no var setpoint, so an agent can only watch it (--shadow)")
    elif not info.reversion_timer:
        warnings.append("no reversion timer: if the agent dies, its last setpoint stays in force")
    if measured.limits is None:
        warnings.append("it gives no rating: set --rating-kva")
    if measured.pv_kw is not None and not measured.idle:
        if measured.q_kvar is None:
            warnings.append("it does not report reactive power, so nothing shows that it obeys")
        if measured.voltage_pu is None:
            warnings.append(
                "no per-unit voltage, so rules run without feedback and the fallback is zero "
                "vars: check --nominal-voltage-v"
            )
    return warnings


def _number(
    value: float | None, lowest: float = -_PLAUSIBLE_KW, highest: float = _PLAUSIBLE_KW
) -> float | None:
    usable = value is not None and math.isfinite(value) and lowest <= value <= highest
    return float(value) if usable and value is not None else None


@contextmanager
def _driver_faults() -> Iterator[None]:
    """A driver's bug costs a tick, like a dead link, and does not end the agent."""
    try:
        yield
    except DeviceError:
        raise
    except RecordError as error:
        raise DeviceError(str(error)) from error
    except Exception as error:
        raise DeviceError(f"the driver failed: {error!r}") from error
