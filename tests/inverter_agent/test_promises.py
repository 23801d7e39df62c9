"""The four promises of docs/safety.md, under any mix of device, meter, operator and restart faults.

What is in force is read from the simulated inverter's registers, never from the agent.
"""

import errno
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

from inverter_agent import _record
from shared._wire import Telemetry
from tests.inverter_agent.installation import AS_INSTALLED, KVA, LOAD_KVAR, Installation, Inverter
from tests.inverter_agent.support import feedback_document, linear

BAND_PU = (0.95, 1.05)
FOLLOWS_LOAD = linear(0.5, load_kvar=1.0, **{"flow:trunk": 0.01}) | {
    "local": linear(0.5, load_kvar=1.0)
}
FEEDBACK = {
    name: value
    for name, value in feedback_document(100, 0.5).items()
    if not name.startswith(("valid", "version"))
}
RULES = {
    "injects": linear(4.0, **{"flow:trunk": 0.001}),
    "absorbs": linear(-4.0, **{"flow:trunk": 0.001}),
    "injects, with a band": linear(4.0) | {"voltage_band_pu": BAND_PU, "format_version": 2},
    "follows the load": FOLLOWS_LOAD,
    "feeds back": FEEDBACK,
}
SUPPLIES_PU = [(1.12,) * 3, (0.87,) * 3, (1.122, 0.965, 0.965), (1.075,) * 3, (1.12, 1.0, 0.88)]
WRITE_FAULTS = [
    f"{fault}{point}"
    for fault in ("refuses", "ignores", "fails late")
    for point in (" setpoint", "", " enable")
]
INSTALLED = st.sampled_from(list(AS_INSTALLED))
TICKS = st.integers(1, 3)
SLACK_KVAR = 0.11  # a device may round to 1 % of its rating


class Promises(RuleBasedStateMachine):
    """Each step changes one thing, and lets the agent tick. Faults last until they are healed."""

    def __init__(self):
        super().__init__()
        self.stack = ExitStack()
        self.stack.enter_context(patch.object(time, "sleep"))  # the waits for a slow device
        self.site = self.watching = None
        self.disk_is_full = self.is_running = False
        write = _record.replace_file

        def write_if_room(*arguments, **options):
            if self.disk_is_full:
                raise OSError(errno.ENOSPC, "No space left on device")
            write(*arguments, **options)

        self.stack.enter_context(patch.object(_record, "replace_file", write_if_room))

    @initialize(
        control=st.sampled_from([704, 123]), installed=INSTALLED, name=st.sampled_from(list(RULES))
    )
    def install(self, control, installed, name):
        folder = Path(self.stack.enter_context(tempfile.TemporaryDirectory()))
        self.site = site = Installation(Inverter(control, installed), folder, post_readings=True)
        self.stack.callback(site.close)
        site.operator.signals["flow:trunk"] = 100
        self.rules, self.lost_reads = {}, 0
        self.publish(name, 2)

    @rule(name=st.sampled_from(list(RULES)), ticks=TICKS)
    def publish(self, name, ticks):
        self.site.offer(**RULES[name])
        self.rules[self.site.operator.rule["version"]] = name
        self.run(ticks)

    @rule(supply_pu=st.sampled_from(SUPPLIES_PU), ticks=TICKS)
    def move_the_supply(self, supply_pu, ticks):
        self.site.supply_pu = supply_pu
        self.run(ticks)

    @rule(pv_kw=st.sampled_from([None, 1.0, 4.0, 10.0]), ticks=TICKS)
    def move_the_sun(self, pv_kw, ticks):
        self.site.pv_kw, self.site.asleep = pv_kw, pv_kw is None
        self.run(ticks)

    @rule(fault=st.sampled_from([*WRITE_FAULTS, "dead"]), ticks=TICKS)
    def break_the_inverter(self, fault, ticks):
        self.site.inverter.fault = fault
        self.run(ticks)

    @rule(fault=st.sampled_from(["frozen", "absurd", "reversed", "dead"]), ticks=st.integers(1, 6))
    def break_the_meter(self, fault, ticks):
        self.site.meter_fault = fault
        self.run(ticks)

    @rule(fault=st.sampled_from(["absurd input", "stop", "away", "no rule"]), ticks=TICKS)
    def break_the_operator(self, fault, ticks):
        operator = self.site.operator
        if fault == "absurd input":
            operator.signals["flow:trunk"] = 100_000
        elif fault == "no rule":
            operator.rule = operator.rule | {
                "site": "other",
                "version": operator.rule["version"] + 1,
            }
        operator.stopped |= fault == "stop"
        operator.failure = 503 if fault == "away" else None
        self.run(ticks)

    @rule(in_hand_back=st.booleans(), writes=st.integers(0, 8), disk_is_full=st.booleans())
    def kill(self, in_hand_back, writes, disk_is_full):
        site = self.site
        site.kill(site.agent._hand_back if in_hand_back else site.tick, writes)
        self.disk_is_full = disk_is_full
        self.run(1)

    @rule()
    def stop(self):
        inverter = self.site.inverter
        handed_back = self.site.stop()
        assert inverter.is_as_found() or not handed_back, "promise 4: it says so falsely"
        assert handed_back or inverter.fault, "promise 4: it could have"
        self.run(1)

    @rule(installed=INSTALLED)
    def replace_the_inverter(self, installed):
        old = self.site.inverter
        old.fault = "dead"
        self.run(2)
        self.site.server.units[1] = Inverter(old.control, installed, str(self.site.clock.seconds))
        self.run(1)

    @rule(ticks=TICKS)
    def heal(self, ticks):
        site = self.site
        site.inverter.fault = site.meter_fault = site.operator.failure = None
        site.operator.stopped, site.operator.signals["flow:trunk"] = False, 100
        site.pv_kw, site.supply_pu, site.asleep, self.disk_is_full = 6.0, (1.0,) * 3, False, False
        self.run(ticks)

    def teardown(self):
        """Whatever happened, a healed site is controlled again, and then left as it was found."""
        with self.stack:
            if (site := self.site) and not self.is_running:
                site.kill()
                self.heal(0)
                self.publish("absorbs", 3)
                assert site.agent.latest.mode == "rule"
                assert site.inverter.setpoint_kvar() == pytest.approx(-3.9, abs=SLACK_KVAR)
                assert site.stop()
                assert site.inverter.is_as_found(), "promise 4"

    def run(self, ticks):
        self.is_running = True  # stays so after a broken promise, which teardown must not hide
        site = self.site
        for _ in range(ticks):
            tick = site.tick()
            self.lost_reads = self.lost_reads + 1 if site.inverter.fault == "dead" else 0
            held_kvar = site.inverter.agents_kvar()
            if site.meter_fault != "frozen":
                is_sound = site.meter_fault is None and tick.q_max_kvar is not None
                self.watching = site.agent if is_sound else None
            self.check_the_guard(tick, held_kvar)
            self.check_the_inputs(tick)
            self.check_the_report(tick, held_kvar)
            if site.asleep and not site.inverter.fault:
                assert site.inverter.is_as_found(), "promise 4: at night"
        self.is_running = False

    def check_the_guard(self, tick, held_kvar):
        """Only an inverter that can be neither set nor switched off is beyond the agent."""
        fault = self.site.inverter.fault or ""
        if held_kvar is None or (fault and not fault.endswith("setpoint")):
            return
        has_band = tick.mode != "fallback" and "band" in self.rules[tick.rule_version]
        low, high = BAND_PU if has_band else (0.92, 1.08)
        over, under = max(self.site.phases_pu) - high, low - min(self.site.phases_pu)
        slack = SLACK_KVAR + KVA * 0.0005 / 0.02  # the mean of the phases has 0.1 V steps too
        assert held_kvar <= KVA * max(0, 1 - over / 0.02) + slack, "promise 1"
        assert -held_kvar <= KVA * max(0, 1 - under / 0.02) + slack, "promise 1"

    def check_the_inputs(self, tick):
        site, name = self.site, self.rules.get(tick.rule_version)
        is_absurd = site.operator.signals["flow:trunk"] > 100 and not site.operator.failure
        if is_absurd and name in ("injects", "absorbs", "follows the load"):
            assert tick.mode != "rule", "promise 2: an absurd remote input"
        if site.meter_fault == "absurd" and name == "follows the load":
            assert tick.mode == "fallback", "promise 2: an absurd load"
        # A meter that froze before the agent last saw it sound holds a load that cannot be known.
        if (
            site.meter_fault == "frozen"
            and self.watching is site.agent
            and tick.load_kvar is not None
        ):
            assert abs(tick.load_kvar - LOAD_KVAR) < 0.3, "promise 2: its own vars pass for load"

    def check_the_report(self, tick, held_kvar):
        site = self.site
        if not site.operator.failure:
            assert Telemetry(**site.operator.rows["telemetry"][-1]) == tick
        if tick.setpoint_kvar is not None:
            in_force = site.inverter.setpoint_kvar()
            assert in_force == pytest.approx(tick.setpoint_kvar, abs=1e-3), "promise 3"
        else:
            assert tick.mode == "fallback", "promise 3"
            assert not held_kvar or "may hold" in tick.reason, "promise 3: vars are on"
        if held_kvar and tick.mode == "fallback" and "cannot" in tick.reason:
            is_first_lost_read = self.lost_reads == 1
            assert is_first_lost_read or "hand-back" in site.alerts(), "promise 3: no alert"
            assert not site.inverter.fault.endswith("setpoint"), "promise 3: it could switch off"


TestPromises = Promises.TestCase
TestPromises.settings = settings(
    max_examples=25, stateful_step_count=12, suppress_health_check=list(HealthCheck)
)
