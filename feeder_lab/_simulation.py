"""A feeder's inverters and meters, coupled by AC power flow."""

import logging
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from feeder_lab._inverter_models import INVERTER_MODELS, Behaviour, InverterModel, Output
from feeder_lab._scenario import Conditions
from feeder_lab._sunspec.devices import ControlModel, Device, Meter, SunSpecInverter
from kernelvar._errors import PowerFlowError
from kernelvar._grid.feeder import Feeder
from kernelvar._grid.power_flow import PowerFlow

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class DeviceKind:
    """What the simulated inverters speak, and how they behave."""

    control: ControlModel = ControlModel.DER
    integers: bool = False
    behaviour: Behaviour = Behaviour.IDEAL


class Simulation:
    """Arrays hold the state after the last step, with one value for each site."""

    def __init__(
        self,
        feeder: Feeder,
        kind: DeviceKind,
        outside: Collection[str],
        seconds: Callable[[], float],
    ) -> None:
        self._flow = PowerFlow(feeder)
        self._solved = True
        self._meters = [Meter(site.id) for site in feeder.sites]
        self._inverters: dict[int, tuple[SunSpecInverter, InverterModel]] = {}
        self._outside_columns: dict[str, int] = {}
        for column, site in enumerate(feeder.sites):
            if site.id in outside:
                self._outside_columns[site.id] = column
            elif site.inverter is not None:
                model = INVERTER_MODELS[kind.behaviour](site.inverter)
                device = SunSpecInverter(
                    site.id, model.limits, kind.control, kind.integers, seconds
                )
                self._inverters[column] = device, model
        self.outside_outputs: dict[str, Output] = {}
        self.pv_kw = np.zeros(len(feeder.sites))
        self.q_kvar = np.zeros(len(feeder.sites))
        self.voltage_pu = np.ones(len(feeder.sites))

    def devices(self, column: int) -> list[Device]:
        """What answers at one site's port."""
        inverter = self._inverters.get(column)
        return [*([] if inverter is None else [inverter[0]]), self._meters[column]]

    def step(self, conditions: Conditions, step_s: float) -> None:
        """Inverters act on the last voltages; then the feeder is solved and the registers set."""
        pv_kw, q_kvar = conditions.pv_kw.copy(), np.zeros_like(self.q_kvar)
        running = {}
        for column, (device, model) in self._inverters.items():
            sun_kw = float(pv_kw[column])
            pv_kw[column], q_kvar[column], running[column] = model.step(
                sun_kw, float(self.voltage_pu[column]), device.setpoint_kvar(sun_kw), step_s
            )
        for site, column in self._outside_columns.items():
            pv_kw[column], q_kvar[column], _ = self.outside_outputs.get(site, Output(0.0, 0.0))
        self.pv_kw, self.q_kvar = pv_kw, q_kvar
        try:
            state = self._flow.solve(pv_kw - conditions.load_kw, q_kvar - conditions.load_kvar)
        except PowerFlowError as error:
            if self._solved:
                _log.warning("Voltages are held until the power flow solves again: %s", error)
            self._solved = False
        else:
            self.voltage_pu, self._solved = state.site_voltage_pu, True
        volts = self.voltage_pu.tolist()
        for column, (device, _) in self._inverters.items():
            device.show(float(pv_kw[column]), float(q_kvar[column]), volts[column], running[column])
        loads = zip(conditions.load_kw.tolist(), conditions.load_kvar.tolist(), volts, strict=True)
        for meter, values in zip(self._meters, loads, strict=True):
            meter.show(*values)
