"""A feeder's inverters and meters, coupled by AC power flow."""

import logging
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from feeder_lab._inverter_models import INVERTER_MODELS, Behaviour, InverterModel, Output
from feeder_lab._own_settings import OwnSettings
from feeder_lab._scenario import Minute
from feeder_lab._sunspec.devices import (
    NOMINAL_VOLTAGE_V,
    ControlModel,
    Device,
    Meter,
    SunSpecInverter,
)
from feeder_lab._sunspec.quirks import Quirk
from feeder_lab._sunspec.vendor import VENDOR_QUIRKS, VendorInverter
from kernelvar._backtest import TICKS_S, GroundTruth
from kernelvar._errors import PowerFlowError
from kernelvar._grid import PowerFlow
from shared._inverter import InverterLimits
from shared._types import Floats

_VOLTAGE_RESOLUTION_PU = 0.1 / NOMINAL_VOLTAGE_V  # a tenth of a volt, as most inverters show

_Controls = SunSpecInverter | VendorInverter | OwnSettings

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class DeviceKind:
    """What the simulated inverters speak, and how they behave."""

    control: ControlModel = ControlModel.DER
    integers: bool = False
    behaviour: Behaviour = Behaviour.IDEAL
    quirk: Quirk | None = None

    def inverter(
        self, site: str, limits: InverterLimits, seconds: Callable[[], float]
    ) -> SunSpecInverter | VendorInverter:
        if self.quirk in VENDOR_QUIRKS:
            return VendorInverter(site, limits, self.quirk, seconds)
        swapped = self.quirk is Quirk.SWAPPED_FLOATS
        return SunSpecInverter(
            site, limits, self.control, self.integers, seconds, swapped_floats=swapped
        )


class Sensed(NamedTuple):
    """What the sensors show, for S sites and V voltage meters."""

    load_kw: Floats  # (S,)
    load_kvar: Floats  # (S,)
    site_pu: Floats  # (S,)
    meter_pu: Floats  # (V,)


class Simulation:
    """The feeder as it truly is. Arrays hold the true state after the last step, by site."""

    sensed: Sensed

    def __init__(
        self,
        ground_truth: GroundTruth,
        kind: DeviceKind,
        outside: Collection[str],
        seconds: Callable[[], float],
    ) -> None:
        self._ground_truth, feeder = ground_truth, ground_truth.feeder
        self._flow = PowerFlow(feeder)
        self._solved = True
        self._meters = [
            Meter(site.id, is_second=kind.quirk is Quirk.TWO_METERS) for site in feeder.sites
        ]
        self._inverters: dict[int, tuple[_Controls, InverterModel]] = {}
        self._outside_columns: dict[str, int] = {}
        for column, site in enumerate(feeder.sites):
            if site.id in outside:
                self._outside_columns[site.id] = column
            elif site.inverter is not None:
                model = INVERTER_MODELS[kind.behaviour](site.inverter)
                if site.inverter.agent:
                    self._inverters[column] = kind.inverter(site.id, model.limits, seconds), model
                else:
                    self._inverters[column] = OwnSettings(site.inverter), model
        self.outside_outputs: dict[str, Output] = {}
        self.pv_kw = np.zeros(len(feeder.sites))
        self.q_kvar = np.zeros(len(feeder.sites))
        self.voltage_pu = np.ones(len(feeder.sites))
        self._meter_pu = np.ones(len(feeder.voltage_meters))

    def devices(self, column: int) -> list[Device]:
        """What answers at one site's port."""
        inverter, _ = self._inverters.get(column, (None, None))
        return [*([inverter] if isinstance(inverter, Device) else []), self._meters[column]]

    def step(self, minute: Minute, elapsed_s: float, step_s: float) -> None:
        """Inverters act on the last voltages; then the feeder is solved and the registers set.

        The step starts `elapsed_s` into the minute.
        """
        pv_kw, q_kvar = minute.pv_kw.copy(), np.zeros_like(self.q_kvar)
        running = {}
        has_ticked = any(elapsed_s - step_s < tick_s <= elapsed_s for tick_s in TICKS_S)
        for column, (device, model) in self._inverters.items():
            sun_kw = float(pv_kw[column])
            if has_ticked and isinstance(device, OwnSettings):
                device.tick(sun_kw)
            pv_kw[column], q_kvar[column], running[column] = model.step(
                sun_kw, float(self.voltage_pu[column]), device.setpoint_kvar(sun_kw), step_s
            )
        for site, column in self._outside_columns.items():
            pv_kw[column], q_kvar[column], _ = self.outside_outputs.get(site, Output(0.0, 0.0))
        self.pv_kw, self.q_kvar = pv_kw, q_kvar
        try:
            state = self._flow.solve(
                pv_kw - minute.load_kw,
                q_kvar - minute.load_kvar,
                supply_pu=minute.supply_pu,
                load_kw=minute.load_kw,
            )
        except PowerFlowError as error:
            if self._solved:
                _log.warning("Voltages are held until the power flow solves again: %s", error)
            self._solved = False
        else:
            self.voltage_pu, self._solved = state.site_voltage_pu, True
            self._meter_pu = state.meter_voltage_pu
        self.sensed = sensed = self._sense(minute, elapsed_s + step_s / 2)
        volts = sensed.site_pu.tolist()
        for column, (device, _) in self._inverters.items():
            device.show(float(pv_kw[column]), float(q_kvar[column]), volts[column], running[column])
        loads = zip(sensed.load_kw.tolist(), sensed.load_kvar.tolist(), volts, strict=True)
        for meter, values in zip(self._meters, loads, strict=True):
            meter.show(*values)

    def _sense(self, minute: Minute, elapsed_s: float) -> Sensed:
        """The errors are those that a backtest with the same seed has at this time."""
        ground_truth, start_s = self._ground_truth, int(minute.start.timestamp())
        (load_kw,), (load_kvar,) = ground_truth.read_loads(
            [start_s], minute.load_kw, minute.load_kvar
        )
        (site_pu,) = ground_truth.read_site_voltages([start_s + int(elapsed_s)], self.voltage_pu)
        (meter_pu,) = ground_truth.read_meter_voltages([start_s], self._meter_pu)
        if ground_truth.conditions.imperfect:
            site_pu = np.round(site_pu / _VOLTAGE_RESOLUTION_PU) * _VOLTAGE_RESOLUTION_PU
        return Sensed(load_kw, load_kvar, site_pu, meter_pu)
