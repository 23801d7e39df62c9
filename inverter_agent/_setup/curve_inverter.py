"""An inverter as the `curve` commands see it: who it is, and what its volt-var function does."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from inverter_agent._drivers import DeviceError, Measurement, VRef, is_changed
from inverter_agent._drivers.sunspec import (
    COMMON,
    VAR_BASES,
    Scaling,
    SunSpecDriver,
    VoltVar,
    VoltVarState,
    mode_name,
    nominal_ratio,
    read_if_served,
)
from inverter_agent._settings import DeviceSettings
from inverter_agent._setup.curve_backup import Backup
from inverter_agent._site import Site
from shared._clock import SystemClock
from shared._errors import InputError, KernelvarError

PRIORITIES = {0: "active", 1: "reactive", 2: "the maker's"}
_FULL_VARS_FROM = 0.2  # of the rating in active power, in IEEE 1547
_FOLLOWING_SHARE = 0.1  # of the rating


class CurveInverter:
    def __init__(
        self,
        settings: DeviceSettings,
        backup_file: Path | None = None,
        vref: VRef = VRef.NOMINAL,
        adoption_s: float = 0.0,
    ) -> None:
        if settings.driver != "sunspec":
            raise InputError(f"Curves go through SunSpec, not the driver {settings.driver!r}")
        self._settings = settings
        driver = SunSpecDriver(settings.driver_config(SystemClock()))
        self._site = Site(driver, settings)
        try:
            chain, self.ratings = driver.inverter()
            self.volt_var = VoltVar(chain, settings.device_timeout_s, adoption_s)
            ratio = nominal_ratio(settings.nominal_voltage_v, self.ratings.volts)
            common = read_if_served(chain.find(COMMON))
        except KernelvarError:
            driver.close()
            raise
        self.scaling = Scaling(self.ratings, ratio, vref)
        self.serial_number = common.text("SN")
        self.name = f"{common.text('Mn') or 'inverter'} {self.serial_number or f'at {chain.unit}'}"
        self.backup = Backup(self.name, backup_file)

    def close(self) -> None:
        self._site.close()

    def require_no_agent(self) -> None:
        """Its hand-back would put back the modes that it found, whatever was set since."""
        if is_changed(path := self._settings.record_path):
            raise DeviceError(
                f"An agent has this inverter, by {path}. Stop the agent first; "
                "if it crashed, start and stop it, so that it hands the inverter back"
            )
        if self.volt_var.has_timed_setpoint():
            raise DeviceError(
                "The inverter holds a var setpoint with a reversion timer, so an agent or another "
                "controller is at work. Stop that first"
            )

    def measure(self) -> Measurement:
        with suppress(DeviceError):
            return self._site.read()
        return Measurement()

    def describe(self, state: VoltVarState) -> dict[str, Any]:
        """Voltages are in the feeder's per unit."""
        live, limits = state.live, self.ratings.limits()
        points = self.scaling.points(live)
        q_kvar = None if points is None else self.scaling.in_kvar(live, points[1])
        return {
            "inverter": self.name,
            "rating_kva": limits and limits.kva,
            "nominal_voltage_v": self.ratings.volts,
            "enabled": state.enabled,
            "voltage_pu": None if points is None else points[0].round(6).tolist(),
            "q_kvar": None if q_kvar is None else q_kvar.round(6).tolist(),
            "q_percent": None if points is None else points[1].tolist(),
            "percent_of": VAR_BASES.get(int(live.get("DeptRef", -1))),
            "vref_percent": live.get("VRef"),
            "response_time_s": live.get("RspTms"),
            "priority": PRIORITIES.get(int(live.get("Pri", -1))),
            "backup_file": str(self.backup.path) if self.backup.path.exists() else None,
        }

    def show(self) -> dict[str, Any]:
        """The live curve, and whether the inverter's vars are on it."""
        state, measured = self.volt_var.state(), self.measure()
        warnings = [f"{mode_name(x)} is on, and may override the curve" for x in state.other_modes]
        if state.timer_s:
            warnings.append(f"a reversion timer of {state.timer_s} s is set, and ends the curve")
        due_kvar = None
        if state.live.get("VRefAutoEna"):
            warnings.append("automatic VRef is on, so the points move with the mean voltage")
        elif state.live.get("VRef", 100) != 100 and self.scaling.vref is VRef.NOMINAL:
            warnings.append("VRef is not 100 %, and may move the points: say which with --vref")
        elif state.enabled and measured.voltage_pu:
            wanted = self.scaling.kvar(state.live, measured.voltage_pu)
            due_kvar = None if wanted is None else float(wanted)
        if due_kvar is not None and _is_astray(measured, due_kvar):
            warnings.append("the inverter's vars are not on its curve at this moment")
        return self.describe(state) | {
            "measured_voltage_pu": measured.voltage_pu,
            "measured_kvar": measured.q_kvar,
            "curve_kvar": due_kvar,
            "warnings": warnings,
        }


def _is_astray(measured: Measurement, due_kvar: float) -> bool:
    """By its priority, an inverter gives all that is due, or only what its active power leaves."""
    limits, pv_kw, q_kvar = measured.limits, measured.pv_kw, measured.q_kvar
    if limits is None or pv_kw is None or q_kvar is None or pv_kw < _FULL_VARS_FROM * limits.kva:
        return False
    low, high = sorted((due_kvar, float(limits.clip_kvar(due_kvar, pv_kw))))
    return max(low - q_kvar, q_kvar - high) > _FOLLOWING_SHARE * limits.kva
