"""A SunSpec inverter, and a SunSpec site meter, over Modbus TCP or RTU."""

import math
from dataclasses import replace

from inverter_agent._driver import DeviceError, DeviceInfo, Driver, DriverConfig, Measurement
from inverter_agent._modbus.address import parse_address
from inverter_agent._modbus.link import Link, RefusedError, Unit
from inverter_agent._sunspec.control import CONTROL_MODELS, Base, VarControl
from inverter_agent._sunspec.discovery import BASE_ADDRESSES, Chain, scan, scan_usual_units
from inverter_agent._sunspec.measure import inverter_measurement, meter_power
from inverter_agent._sunspec.model import Block, MapChangedError, Model
from inverter_agent._sunspec.points import COMMON, INVERTER_MODELS, METER_MODELS
from inverter_agent._sunspec.ratings import Ratings, kilo, read_ratings

_RESCAN_S = 900.0  # an installer can change the settings that percentages refer to


class SunSpecDriver(Driver):
    def __init__(self, config: DriverConfig) -> None:
        self._config = config
        self._link = Link(parse_address(config.device), config.timeout_s)
        self._unit = Unit(self._link, 1 if config.unit is None else config.unit)
        self._meter = self._site_meter()
        self._chain: Chain | None = None
        self._bases: tuple[int, ...] = BASE_ADDRESSES
        self._rescan_at = -math.inf
        self._ratings = Ratings()
        self._control: VarControl | None = None
        self._last = Measurement()
        self._setpoint_kvar = 0.0

    def find_unit(self) -> None:
        """Look for the device among the usual unit ids, unless one was given."""
        if self._config.unit is None:
            found = scan_usual_units(self._link)
            self._unit, self._bases = found.unit, (found.base,)
            self._meter = self._site_meter()

    def read(self) -> Measurement:
        try:
            try:
                measured = self._read_inverter()
            except MapChangedError:
                self._rescan_at = -math.inf
                measured = self._read_inverter()
        except DeviceError:
            self._rescan_at = -math.inf  # it may come back with another map
            raise
        self._last = measured
        return measured if self._meter is None else self._with_meter(measured, self._meter)

    def write(self, q_kvar: float) -> float:
        try:
            applied_kvar = self._var_control().apply(q_kvar)
        except DeviceError:
            self._rescan_at = -math.inf
            raise
        self._setpoint_kvar = q_kvar
        return applied_kvar

    def hold(self) -> None:
        self.write(self._setpoint_kvar)

    def release(self) -> None:
        if self._control is not None:
            self._control.release()

    def close(self) -> None:
        self._link.close()
        if self._meter is not None:
            self._meter.unit.link.close()

    def describe(self) -> DeviceInfo:
        chain = self._discover()
        inverter = self._inverter(chain)
        common = _try_read(inverter.find(COMMON)) or Block({}, {})
        setpoint, timer, warnings, control = self._describe_control(inverter)
        return DeviceInfo(
            manufacturer=common.text("Mn"),
            model=common.text("Md"),
            firmware=common.text("Vr"),
            serial_number=common.text("SN"),
            setpoint=setpoint,
            reversion_timer=timer,
            warnings=tuple(warnings),
            details={
                "unit": chain.unit.id,
                "base_address": chain.base,
                "models": [model.id for model in chain.models],
                "control": control,
                "rating_kw": kilo(self._ratings.watts),
                "nominal_voltage_v": self._nominal_v,
                "meters": [_describe_meter(m) for m in chain.models if m.id in METER_MODELS],
            },
        )

    @property
    def _nominal_v(self) -> float | None:
        return self._config.nominal_voltage_v or self._ratings.volts

    def _site_meter(self) -> "_Meter | None":
        config = self._config
        if config.meter is None and config.meter_unit is None:
            return None
        address = parse_address(config.meter or config.device)
        shared = str(address) == str(self._link.address)
        link = self._link if shared else Link(address, config.timeout_s)
        default_unit = self._unit.id if shared else 1
        return _Meter(Unit(link, default_unit if config.meter_unit is None else config.meter_unit))

    def _discover(self) -> Chain:
        now = self._config.clock.monotonic()
        if self._chain is None or now >= self._rescan_at:
            chain = scan(self._unit, self._bases)
            self._ratings = read_ratings(self._inverter(chain)).or_else(self._ratings)
            self._chain, self._bases, self._rescan_at = chain, (chain.base,), now + _RESCAN_S
            if self._control is not None:  # stay with the model that holds our setpoint
                moved = self._inverter(chain).find(self._control.model.id)
                self._control.model = moved or self._control.model
        return self._chain

    @staticmethod
    def _inverter(chain: Chain) -> Chain:
        """The first inverter's models, up to the next inverter's."""
        devices = chain.devices()
        inverters = [at for at, device in enumerate(devices) if device.find(*INVERTER_MODELS)]
        if not inverters:
            return chain
        own = devices[inverters[0] : inverters[1] if len(inverters) > 1 else None]
        return replace(chain, models=tuple(model for device in own for model in device.models))

    def _read_inverter(self) -> Measurement:
        measured = self._measure(self._discover())
        if self._last.idle and not measured.idle:  # ratings read at night may be blank
            self._rescan_at = -math.inf
            measured = self._measure(self._discover())
        return replace(measured, limits=self._ratings.limits())

    def _measure(self, chain: Chain) -> Measurement:
        """From the first model that holds values: a device may list one and fill another."""
        inverter = self._inverter(chain)
        blank: list[Measurement] = []
        refusal = DeviceError(f"{chain.unit} has no inverter model (101-103, 111-113 or 701)")
        for model in filter(None, map(inverter.find, INVERTER_MODELS)):
            try:
                measured = inverter_measurement(model.read(), self._nominal_v)
            except RefusedError as error:
                refusal = error
                continue
            if measured.pv_kw is not None:
                return measured
            blank.append(measured)
        if not blank:
            raise refusal
        return blank[0]

    def _with_meter(self, measured: Measurement, meter: "_Meter") -> Measurement:
        try:
            kw, kvar = meter.read()
        except DeviceError as error:
            return replace(measured, meter_problem=str(error))
        if self._config.meter_kind == "net":
            return replace(measured, net_kw=kw, net_kvar=kvar)
        return replace(measured, load_kw=kw, load_kvar=kvar)

    def _var_control(self) -> VarControl:
        if self._control is None:
            self._control = self._find_control(self._inverter(self._discover()))
        if self._control is None:
            raise DeviceError(f"{self._unit} takes no var setpoint through model 123 or 704")
        return self._control

    def _find_control(self, inverter: Chain) -> VarControl | None:
        for model in filter(None, map(inverter.find, CONTROL_MODELS)):
            control = VarControl(model, self._base_vars, self._config)
            if (block := _try_read(model)) and control.usable_modes(block):
                return control
        return None

    def _base_vars(self, base: Base, injecting: bool) -> float | None:
        ratings = self._ratings
        if base == "WMax":
            return ratings.watts
        if base == "VAMax":
            return ratings.volt_amps
        if base == "VarMax":
            return ratings.max_vars(injecting=injecting)
        status = _try_read(self._chain.find(122)) if self._chain else None
        if status and (available := status.value("VArAval")) is not None:
            return abs(available)
        if (limits := ratings.limits()) is None:
            return None
        return 1000 * abs(float(limits.var_range_kvar(self._last.pv_kw or 0.0)[injecting]))

    def _describe_control(
        self, inverter: Chain
    ) -> tuple[str | None, bool, list[str], dict[str, object] | None]:
        control = self._control or self._find_control(inverter)
        block = control and _try_read(control.model)
        if not control or not block or not (modes := control.usable_modes(block)):
            return None, False, [], None
        warnings = []
        if control.power_factor_is_on(block):
            warnings.append("fixed power factor is switched on, and may override the var setpoint")
        for model_id, point in ((705, "Ena"), (126, "ModEna")):
            curve = _try_read(inverter.find(model_id))
            if curve and int(curve.raw(point) or 0) & 1:
                warnings.append(
                    f"volt-var (model {model_id}) is switched on, and may override the var setpoint"
                )
        model_id, mode = control.model.id, modes[0]
        details: dict[str, object] = {"model": model_id, "point": mode.point, "base": mode.base}
        return f"model {model_id}, {mode}", control.has_timer(block), warnings, details


class _Meter:
    def __init__(self, unit: Unit) -> None:
        self.unit = unit
        self._bases: tuple[int, ...] = BASE_ADDRESSES
        self._model: Model | None = None

    def read(self) -> tuple[float | None, float | None]:
        model, self._model = self._model, None  # after any failure, scan again
        if model is None:
            chain = scan(self.unit, self._bases)
            self._bases = (chain.base,)
            model = next((model for model in chain.models if model.id in METER_MODELS), None)
        if model is None:
            raise DeviceError(f"{self.unit} has no meter model (201-204 or 211-214)")
        power = meter_power(model.read())
        self._model = model
        return power


def _try_read(model: Model | None) -> Block | None:
    try:
        return None if model is None else model.read()
    except RefusedError:
        return None


def _describe_meter(model: Model) -> dict[str, object]:
    block = _try_read(model)
    kw, kvar = meter_power(block) if block else (None, None)
    volts = block and (block.value("PhV") or block.value("PhVphA"))
    return {"model": model.id, "active_kw": kw, "reactive_kvar": kvar, "voltage_v": volts}
