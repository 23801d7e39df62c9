"""A real agent on a simulated site and a stub operator, over sockets, one tick at a time."""

import random
from contextlib import suppress
from types import SimpleNamespace
from unittest.mock import patch

from inverter_agent._control import Agent
from inverter_agent._drivers.modbus.link import Unit
from tests.inverter_agent import sunspec_devices as sunspec
from tests.inverter_agent.modbus_server import Server
from tests.inverter_agent.operator_stub import OperatorStub
from tests.inverter_agent.support import SteppedClock, agent_settings, linear, rule

KVA, LOAD_KW, LOAD_KVAR = 10, 1.5, 0.5
RISE_PU_PER_KVAR = 0.001

# What an installer may have left, by control model.
AS_INSTALLED = {
    "untouched": {704: {}, 123: {}},
    "volt-var": {704: {705: {"Ena": 1}}, 123: {126: {"ModEna": 1}}},
    "power factor": {704: {704: {"PFWInjEna": 1}}, 123: {123: {"OutPFSet_Ena": 1}}},
    "fixed vars": {
        704: {
            704: {"VarSetEna": 1, "VarSetMod": 3, "VarSetPct": -70, "VarSet": 77, "VarSetPri": 1}
        },
        123: {123: {"VArPct_Ena": 1, "VArPct_Mod": 1, "VArWMaxPct": -875, "VArPct_WinTms": 5}},
    },
}
_POINTS = {
    704: {"enable": "VarSetEna", "setpoint": "VarSet", "timer": "VarSetRvrtTms"},
    123: {"enable": "VArPct_Ena", "setpoint": "VArWMaxPct", "timer": "VArPct_RvrtTms"},
}
_OWN_FUNCTIONS = {704: {705: "Ena", 704: "PFWInjEna"}, 123: {126: "ModEna", 123: "OutPFSet_Ena"}}


class Inverter(sunspec.Device):
    """Three phases and 10 kVA. As in IEEE 1547, a setpoint switches its other var functions off.

    `fault` is "dead", "refuses", "ignores" or "fails late" (the write arrives), and may go on with
    "setpoint" or "enable" to hit only that point.
    """

    def __init__(self, control, installed="untouched", serial_number="42", **points):
        if control == 704:
            setpoints = sunspec.model_704(**{"VarSetPri": 0, "PFWInjEna": 0} | points)
            models = sunspec.model_701(), sunspec.model_702(), setpoints, (705, {"Ena": 0})
        else:
            setpoints = sunspec.model_123(**{"VArPct_WinTms": 0, "OutPFSet_Ena": 0} | points)
            ratings = sunspec.model_120(), sunspec.model_121()
            models = sunspec.model_103(), *ratings, setpoints, (126, {"ModEna": 0})
        super().__init__(sunspec.common(SN=serial_number), *models)
        for model_id, values in AS_INSTALLED[installed][control].items():
            self.set(model_id, **values)
        self.control, self.fault, self.age_s = control, None, 0
        self._points = _POINTS[control]
        self.before, self.after = self._misbehave, self._take
        self.found = self.settings()

    def settings(self):
        return {
            (model_id, name): self.get(model_id, name)
            for model_id in _OWN_FUNCTIONS[self.control]
            for name in sunspec.definition(model_id)
        }

    def is_as_found(self):
        return self.settings() == self.found

    def setpoint_kvar(self):
        """None if the function is off."""
        if self.get(self.control, self._points["enable"]) != 1:
            return None
        if self.control == 123:
            return self.get(123, "VArWMaxPct") / 10000 * 8
        in_vars = self.get(704, "VarSetMod") == 4
        return self.get(704, "VarSet") / 1000 if in_vars else self.get(704, "VarSetPct") / 100

    def agents_kvar(self):
        """None if no setpoint is on but the installer's."""
        now, own = self.settings(), _OWN_FUNCTIONS[self.control].items()
        is_installers = all(now[key] == self.found[key] for key in now if key not in own)
        return None if is_installers else self.setpoint_kvar()

    def wait(self, seconds):
        self.age_s += seconds
        if 0 < self.get(self.control, self._points["timer"]) <= self.age_s < 0xFFFF:
            self.set(self.control, **{self._points["enable"]: 0})

    def show(self, pv_kw, q_kvar, phases_pu, asleep):
        volts = [round(2300 * pu) for pu in phases_pu]
        watts, var = round(1000 * pv_kw), round(1000 * q_kvar)
        if self.control == 704:
            phases = dict(zip(("VL1", "VL2", "VL3"), volts, strict=True), LNV=sum(volts) // 3)
            self.set(701, W=watts // 10, Var=var, InvSt=1 if asleep else 3, **phases)
        else:
            phases = dict(zip(("PhVphA", "PhVphB", "PhVphC"), volts, strict=True))
            self.set(103, W=watts, VAr=var, St=2 if asleep else 4, **phases)

    def _misbehave(self, request):
        self._before = dict(self.tables["holding"]) if self._hits("ignores", request) else None
        if self._hits("fails late", request):
            self.tables["holding"].update(enumerate(request.words, request.address))
            self._take(request)
            return 4
        if self.fault == "dead" or self._hits("refuses", request):
            return 4
        return self.refuse_unimplemented(request)

    def _hits(self, fault, request):
        points = [self.address(self.control, name) for name in self._points.values()]
        named = dict(zip(points, self._points, strict=True)).get(request.address)
        return request.words and self.fault in (fault, f"{fault} {named}")

    def _take(self, request):
        if self._before:
            self.tables["holding"].update(self._before)
        elif request.words == (1,) and request.address == self.address(
            self.control, self._points["enable"]
        ):
            self.age_s = 0
            for model_id, name in _OWN_FUNCTIONS[self.control].items():
                self.set(model_id, **{name: 0})


class Killed(BaseException):
    pass


class _Clock(SteppedClock):
    def timer(self, name):
        return SimpleNamespace(close=lambda: None)


class Installation:
    """The agent's threads are not started: `tick` does what they do in a period."""

    def __init__(self, inverter, folder, **settings):
        self.clock, self.meter = _Clock(), sunspec.Device(sunspec.common(), sunspec.model_203())
        self.server = Server({1: inverter, 2: self.meter}).listen()
        self.operator = OperatorStub(self.clock.now)
        self.offer(**linear(4.0))
        self.pv_kw, self.supply_pu, self.asleep, self.meter_fault = 6.0, (1.0,) * 3, False, None
        self._noise = random.Random(0)
        usual = {"device": self.server.address, "meter_unit": 2, "device_timeout_s": 60}
        usual |= {"operator_url": self.operator.url, "cache_file": folder / "rule.json"}
        self.settings = agent_settings(**usual | settings)
        self.agent = Agent(self.settings, self.clock)

    @property
    def inverter(self):
        return self.server.units[1]

    def offer(self, **changes):
        version = self.operator.rule["version"] + 1 if self.operator.rule else 1
        self.operator.rule = rule(**{"hours": 240, "version": version, "local": None} | changes)

    def tick(self, count=1):
        for _ in range(count):
            self.clock.seconds += 30
            self.inverter.wait(30)
            self._settle()
            self.agent._link.fetch()
            self.agent._tick()
            self.agent._link.upload(lambda: True)
        return self.agent.latest

    def alerts(self):
        return self.agent.alerts.active()

    def stop(self):
        """As on SIGTERM, and then a new start. Returns whether it said that it handed back."""
        self.agent._hand_back()
        handed_back = self.agent.handed_back
        self.kill()
        return handed_back

    def kill(self, during=None, after_writes=0, meanwhile=lambda: None):
        """Nothing of the old agent runs on, even if it is between two writes of `during`."""
        write, allowed = Unit.write, iter(range(after_writes))

        def write_or_die(unit, *arguments):
            if next(allowed, None) is None:
                raise Killed
            write(unit, *arguments)

        if during:
            with patch.object(Unit, "write", write_or_die), suppress(Killed):
                during()
        self._disconnect()
        meanwhile()
        self.agent = Agent(self.settings, self.clock)

    def close(self):
        self._disconnect()
        self.operator.close()
        self.server.close()

    def _disconnect(self):
        self.agent._site.close()
        self.agent._client.close()

    def _settle(self):
        pv_kw = 0.0 if self.asleep else self.pv_kw
        q_kvar = 0.0 if self.asleep else self.inverter.setpoint_kvar() or 0.0
        rise_pu = RISE_PU_PER_KVAR * q_kvar + self._noise.uniform(-0.001, 0.001)
        self.phases_pu = [round(2300 * (pu + rise_pu)) / 2300 for pu in self.supply_pu]
        self.inverter.show(pv_kw, q_kvar, self.phases_pu, self.asleep)
        self.meter.before = lambda request: 4 if self.meter_fault == "dead" else None
        if self.meter_fault != "frozen":
            sign = -1 if self.meter_fault == "reversed" else 1
            watts = round(1000 * (LOAD_KW - pv_kw) + self._noise.uniform(-20, 20))
            var = round(1000 * (LOAD_KVAR - q_kvar))
            exponent = 3 if self.meter_fault == "absurd" else 0
            self.meter.set(203, W=sign * watts, VAR=sign * var, W_SF=exponent, VAR_SF=exponent)
