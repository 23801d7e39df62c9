"""An inverter without an agent, which runs its own curve or power factor."""

from kernelvar._feeder import Inverter
from shared._curve import CURVE_STEP


class OwnSettings:
    """It takes the place of a Modbus device, since nobody talks to this inverter."""

    def __init__(self, inverter: Inverter) -> None:
        self._inverter = inverter
        self._q_kvar, self._voltage_pu = 0.0, 1.0

    def tick(self, pv_kw: float) -> None:
        """q += CURVE_STEP (curve(v) - q), in kvar, and then within the limits."""
        inverter = self._inverter
        miss_kvar = inverter.own_kvar(self._voltage_pu, pv_kw) - self._q_kvar
        self._q_kvar = float(inverter.clip_kvar(self._q_kvar + CURVE_STEP * miss_kvar, pv_kw))

    def setpoint_kvar(self, pv_kw: float) -> float:
        """A curve moves only at the ticks, and a power factor follows the sun."""
        inverter = self._inverter
        return self._q_kvar if inverter.curve else float(inverter.own_kvar(1.0, pv_kw))

    def show(self, pv_kw: float, q_kvar: float, voltage_pu: float, running: bool) -> None:
        self._voltage_pu = voltage_pu
