"""Any Modbus device or rig, from a register map."""

from dataclasses import replace

from inverter_agent._drivers.interface import (
    DeviceError,
    DeviceInfo,
    Driver,
    DriverConfig,
    Measurement,
)
from inverter_agent._drivers.maps.control import MapControl
from inverter_agent._drivers.maps.device import MappedDevice
from inverter_agent._drivers.maps.outputs import Setpoint
from inverter_agent._drivers.maps.reader import read_map
from inverter_agent._drivers.maps.registers import RegisterMap
from shared._errors import InputError
from shared._inverter import InverterLimits


class ModbusMapDriver(Driver):
    def __init__(self, config: DriverConfig) -> None:
        if config.meter is not None or config.meter_unit is not None:
            raise InputError("The modbus driver takes its meter from the map, not from --meter")
        self._config = config
        self._map = rig = read_map(config.map_file, RegisterMap)
        self._device = MappedDevice(rig, config)
        self._control = (
            MapControl(rig, rig.setpoint, self._device, config) if rig.setpoint else None
        )
        self._last = Measurement(limits=rig.limits)
        self._setpoint_kvar = 0.0

    def read(self) -> Measurement:
        rig = self._map
        views = self._device.read_all(rig.inputs())
        values = {}
        for name, source in rig.measurements.sources().items():
            view, factor = views[name], source.exponent_at
            values[name] = source.value(view(source), factor.decode(view(factor)) if factor else 0)
        is_running = rig.running is None or rig.running.holds(views["running"](rig.running))
        self._last = rig.measurement(values, self._config, None if is_running else "not running")
        return replace(self._last, limits=self._limits())

    def write(self, q_kvar: float) -> float:
        setpoint, control = self._controls()
        count, base = self._device.count(setpoint), self._base(setpoint)
        held = control.apply(setpoint.words(q_kvar, count, base))
        self._setpoint_kvar = q_kvar
        return setpoint.kvar(held, count, base)

    def hold(self) -> float:
        """A restarted device gets its setpoint again, and a power factor follows the output."""
        setpoint, control = self._controls()
        if control.sent is None or not control.is_resting():
            return self.write(self._setpoint_kvar)
        held = control.apply(control.sent, mend=False)
        self._setpoint_kvar = setpoint.kvar(
            held, self._device.count(setpoint), self._base(setpoint)
        )
        return self._setpoint_kvar

    def is_resting(self) -> bool:
        return self._control is not None and self._control.is_resting()

    def has_own_volt_var(self) -> bool:
        return self._control is not None and self._control.has_own_volt_var()

    def release(self) -> None:
        if self._control is not None:
            self._control.release()

    def read_setpoint(self) -> float | None:
        """Behind a commit, a register shows what was asked for, and not what is in force."""
        setpoint, enable, commit = self._map.setpoint, self._map.enable, self._map.commit
        if setpoint is None or (commit and commit.after == "any"):
            return None
        if enable and self._device.read_back(enable) == enable.encode(enable.off):
            return 0.0
        words = self._device.read_back(setpoint)
        return (
            setpoint.kvar(words, self._device.count(setpoint), self._base(setpoint))
            if words
            else None
        )

    def describe(self) -> DeviceInfo:
        rig, setpoint, control = self._map, self._map.setpoint, self._control
        how = None
        warnings: list[str] = []
        if setpoint and control:
            how = f"holding register {setpoint.address}, {setpoint.type}"
            how += "" if setpoint.quantity == "kvar" else f", {setpoint.quantity}"
            warnings += filter(None, [control.obstacle()])
            if setpoint.refresh_s and setpoint.refresh_s < self._config.period_s:
                warnings.append(
                    f"the map asks for a write every {setpoint.refresh_s:g} s: set --period-s"
                )
        return DeviceInfo(
            manufacturer=rig.manufacturer,
            model=rig.model,
            setpoint=how,
            reversion_timer=rig.heartbeat is not None,
            warnings=tuple(warnings),
            details={"unit": self._device.unit_id},
        )

    def close(self) -> None:
        self._device.link.close()

    def _controls(self) -> tuple[Setpoint, MapControl]:
        if self._map.setpoint is None or self._control is None:
            raise DeviceError("the map has no setpoint")
        return self._map.setpoint, self._control

    def _base(self, setpoint: Setpoint) -> float:
        if setpoint.is_power_factor:
            return self._last.pv_kw or 0.0
        if setpoint.quantity == "kvar":
            return 1.0
        if self._last.limits is None:
            raise DeviceError("the inverter gives no rating, of which the setpoint is a share")
        return self._last.limits.kva

    def _limits(self) -> InverterLimits | None:
        """A power factor reaches only so far at the present output."""
        limits, setpoint, kva = self._last.limits, self._map.setpoint, self._config.rating_kva
        if setpoint is None or not setpoint.is_power_factor:
            return limits
        if (limits := limits or (InverterLimits(kva=kva) if kva else None)) is None:
            return None
        reach = setpoint.reach_kvar(self._last.pv_kw or 0.0)
        stated = {name: getattr(limits, name) for name in ("max_inject_kvar", "max_absorb_kvar")}
        cut = {name: reach if kvar is None else min(kvar, reach) for name, kvar in stated.items()}
        return limits.model_copy(update=cut)
