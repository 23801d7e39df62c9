"""A SunSpec inverter, and a SunSpec site meter, over Modbus TCP or RTU."""

import logging
import math
from contextlib import suppress
from dataclasses import replace

from inverter_agent._drivers.interface import (
    DeviceError,
    DeviceInfo,
    Driver,
    DriverConfig,
    Measurement,
)
from inverter_agent._drivers.modbus.address import parse_address
from inverter_agent._drivers.modbus.link import Link, Unit
from inverter_agent._drivers.sunspec.control import VarControl
from inverter_agent._drivers.sunspec.discovery import BASE_ADDRESSES, Chain, scan, scan_usual_units
from inverter_agent._drivers.sunspec.handback import HandBack, functions_on
from inverter_agent._drivers.sunspec.layouts import LAYOUTS, OWN_FUNCTIONS, Base
from inverter_agent._drivers.sunspec.measure import Sample, read_inverter
from inverter_agent._drivers.sunspec.meter import Meter, describe_meters
from inverter_agent._drivers.sunspec.model import Block, MapChangedError, read_if_served
from inverter_agent._drivers.sunspec.points import COMMON
from inverter_agent._drivers.sunspec.ratings import Ratings, kilo, ratings_from, read_rated_points
from inverter_agent._drivers.sunspec.voltage import VoltageBase

logger = logging.getLogger(__name__)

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
        self._serial_number: str | None = None
        self._rated_points: dict[tuple[int, str], float] = {}
        self._ratings = Ratings()
        self._voltage_base: VoltageBase | None = None
        self._control: VarControl | None = None
        self._last = Measurement()
        self._disagreement: str | None = None
        self._setpoint_kvar = 0.0

    def find_unit(self) -> None:
        """Look for the device among the usual unit ids, unless one was given."""
        if self._config.unit is None:
            found = scan_usual_units(self._link)
            self._unit, self._bases = found.unit, (found.base,)
            self._meter = self._site_meter()

    def inverter(self) -> tuple[Chain, Ratings]:
        return self._discover().inverter(), self._ratings

    def read(self) -> Measurement:
        try:
            try:
                sample = self._sample()
            except MapChangedError:
                self._rescan_at = -math.inf
                sample = self._sample()
        except DeviceError:
            self._rescan_at = -math.inf  # it may come back with another map
            raise
        if sample.disagreement and self._disagreement is None:
            logger.warning("%s: %s", self._unit, sample.disagreement)
        self._disagreement = sample.disagreement or self._disagreement
        self._last = sample.measured
        measured = replace(self._in_per_unit(sample), limits=self._ratings.limits())
        return measured if self._meter is None else self._with_meter(measured, self._meter)

    def write(self, q_kvar: float) -> float:
        try:
            inverter = self._discover().inverter()
            self._control = control = self._control or self._find_control(inverter)
            if control is None:
                raise DeviceError(f"{self._unit} takes no var setpoint through model 123 or 704")
            block = control.model.read()
            if block.raw(LAYOUTS[control.model.id].enable) != 1:
                self._identify(inverter)
            if control is not self._control:
                raise DeviceError(f"{self._unit} is another inverter than before")
            HandBack(inverter, self._config).keep(control.model, block)
            applied_kvar = control.apply(block, q_kvar)
        except DeviceError:
            self._rescan_at = -math.inf
            raise
        self._setpoint_kvar = q_kvar
        return applied_kvar

    def hold(self) -> float:
        return self.write(self._setpoint_kvar)

    def release(self) -> None:
        """By the known map if it still holds: a failing device may no longer bear a scan."""
        if self._chain is not None:
            with suppress(MapChangedError):
                self._identify(self._chain.inverter())
                HandBack(self._chain.inverter(), self._config).restore()
                return
        HandBack(self._scan().inverter(), self._config).restore()

    def read_setpoint(self) -> float | None:
        control = self._control or self._find_control(self._discover().inverter())
        return control.held_kvar(control.model.read()) if control else None

    def has_own_volt_var(self) -> bool:
        return HandBack(self._discover().inverter(), self._config).has_volt_var()

    def close(self) -> None:
        self._link.close()
        if self._meter is not None:
            self._meter.unit.link.close()

    def describe(self) -> DeviceInfo:
        chain = self._discover()
        inverter = chain.inverter()
        common = read_if_served(inverter.find(COMMON))
        setpoint, timer, warnings, control = self._describe_control(inverter)
        with suppress(DeviceError):  # only a measurement shows these
            self.read()
        warnings += filter(None, (self._disagreement, self._meter.warning if self._meter else None))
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
                "voltage_base": self._voltage_base and str(self._voltage_base),
                "meters": describe_meters(chain),
            },
        )

    @property
    def _nominal_v(self) -> float | None:
        return self._config.nominal_voltage_v or self._ratings.volts

    def _site_meter(self) -> Meter | None:
        config = self._config
        if config.meter is None and config.meter_unit is None and config.meter_number is None:
            return None
        address = parse_address(config.meter or config.device)
        shared = str(address) == str(self._link.address)
        link = self._link if shared else Link(address, config.timeout_s)
        default_unit = self._unit.id if shared else 1
        unit = Unit(link, default_unit if config.meter_unit is None else config.meter_unit)
        return Meter(unit, config.meter_number)

    def _discover(self) -> Chain:
        now = self._config.clock.monotonic()
        if self._chain is not None and now < self._rescan_at:
            return self._chain
        chain = self._scan()
        # A sleeping device blanks its ratings, and they have not changed for that.
        self._rated_points |= read_rated_points(chain.inverter())
        self._ratings, self._rescan_at = ratings_from(self._rated_points), now + _RESCAN_S
        return chain

    def _scan(self) -> Chain:
        chain = scan(self._unit, self._bases)
        self._identify(chain.inverter())
        self._chain, self._bases, self._rescan_at = chain, (chain.base,), -math.inf
        if self._control is not None:  # stay with the model that holds our setpoint
            if moved := chain.inverter().find(self._control.model.id):
                self._control.model = moved
            else:
                self._control = None
        return chain

    def _identify(self, inverter: Chain) -> None:
        """Nothing that is known of one inverter holds for the one that replaces it."""
        if (serial_number := read_if_served(inverter.find(COMMON)).text("SN")) is None:
            return
        self._config.record.identify(f"inverter {serial_number}")
        if self._serial_number not in (None, serial_number):
            self._rated_points, self._voltage_base, self._control = {}, None, None
            self._rescan_at = -math.inf
        self._serial_number = serial_number

    def _sample(self) -> Sample:
        inverter, limits = self._discover().inverter(), self._ratings.limits()
        sample = read_inverter(inverter, limits.kva if limits else None)
        if self._last.idle and not sample.measured.idle:  # ratings read at night may be blank
            self._last, self._rescan_at = sample.measured, -math.inf
            return self._sample()
        return sample

    def _in_per_unit(self, sample: Sample) -> Measurement:
        measured, nominal_v, base = sample.measured, self._nominal_v, self._voltage_base
        if not nominal_v or not measured.voltage_v:
            return measured
        base = base or VoltageBase.settle(sample.volts, nominal_v)
        if base and not self._voltage_base and not measured.idle:  # idle, it may be disconnected
            self._voltage_base = base
            logger.info("%s: one per unit is %s", self._unit, base)
        if base and (per_unit := base.per_unit(sample.volts)):
            mean, highest, lowest = per_unit
            return replace(
                measured, voltage_pu=mean, highest_voltage_pu=highest, lowest_voltage_pu=lowest
            )
        doubt = None if base else f"far from its nominal {nominal_v:g} V: check --nominal-voltage-v"
        # Not None, which would ask for the volts to be divided by the nominal as it stands.
        return replace(measured, voltage_pu=math.nan, idle=measured.idle or doubt)

    def _with_meter(self, measured: Measurement, meter: Meter) -> Measurement:
        try:
            kw, kvar = meter.read()
        except DeviceError as error:
            return replace(measured, meter_problem=str(error))
        if self._config.meter_kind == "net":
            return replace(measured, net_kw=kw, net_kvar=kvar)
        return replace(measured, load_kw=kw, load_kvar=kvar)

    def _find_control(self, inverter: Chain) -> VarControl | None:
        for model in filter(None, map(inverter.find, LAYOUTS)):
            control = VarControl(model, self._base_vars, self._config)
            if control.usable_modes(read_if_served(model)):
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
        status = read_if_served(self._chain.find(122) if self._chain else None)
        if (available := status.value("VArAval")) is not None:
            return abs(available)
        if (limits := ratings.limits()) is None:
            return None
        return 1000 * abs(float(limits.var_range_kvar(self._last.pv_kw or 0.0)[injecting]))

    def _describe_control(
        self, inverter: Chain
    ) -> tuple[str | None, bool, list[str], dict[str, object] | None]:
        control = self._control or self._find_control(inverter)
        block = read_if_served(control.model) if control else Block({}, {})
        if not control or not (modes := control.usable_modes(block)):
            return None, False, [], None
        on = {
            f"{OWN_FUNCTIONS[point]} (model {point[0]})": None for point in functions_on(inverter)
        }
        warnings = [f"{name} is switched on, and may override the var setpoint" for name in on]
        model_id, mode = control.model.id, modes[0]
        details: dict[str, object] = {"model": model_id, "point": mode.point, "base": mode.base}
        return f"model {model_id}, {mode}", control.has_timer(block), warnings, details
