"""The four promises of docs/safety.md, under any mix of device, meter, operator and restart faults.

What is in force is read from the simulated inverter's registers, never from the agent.
"""

import errno
import random
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import pytest
from hypothesis import HealthCheck, note, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

from inverter_agent._drivers import record as _record
from shared._messages import Telemetry
from tests.inverter_agent.installation import AS_INSTALLED, KVA, LOAD_KVAR, Installation, Inverter
from tests.inverter_agent.support import feedback_document, linear

pytestmark = pytest.mark.slow

BAND_PU = (0.95, 1.05)
FLOW = {"flow:trunk": 0.001}
FOLLOWS_LOAD = linear(0.5, load_kvar=1.0, **FLOW) | {"local": linear(0.5, load_kvar=1.0)}
FEEDBACK = {
    name: value
    for name, value in feedback_document(100, 0.5).items()
    if not name.startswith(("valid", "version"))
}
RULES = {
    "injects": linear(4.0, **FLOW),
    "absorbs": linear(-4.0, **FLOW),
    "has a band": linear(4.0, **FLOW) | {"voltage_band_pu": BAND_PU, "format_version": 2},
    "follows the load": FOLLOWS_LOAD,
    "feeds back": FEEDBACK,
}
SUPPLIES_PU = [(1.12,) * 3, (0.87,) * 3, (1.122, 0.965, 0.965), (1.075,) * 3, (1.12, 1.0, 0.88)]
WRITE_FAULTS = [
    f"{fault}{point}"
    for fault in ("refuses", "ignores", "fails late")
    for point in (" setpoint", "", " enable")
]
FAULTS = [
    *[("supply", phases_pu) for phases_pu in SUPPLIES_PU],
    *[("sun", pv_kw) for pv_kw in (None, 1.0, 10.0)],
    *[("inverter", fault) for fault in (*WRITE_FAULTS, "dead")],
    *[("meter", fault) for fault in ("frozen", "absurd", "reversed", "dead")],
    *[("operator", fault) for fault in ("absurd input", "stop", "away", "bad rule")],
    ("disk", "full"),
]
INSTALLED, RULE_NAMES = st.sampled_from(list(AS_INSTALLED)), st.sampled_from(list(RULES))
SLACK_KVAR = 0.11  # a device may round to 1 % of its rating


class Promises(RuleBasedStateMachine):
    """Each step heals the site or not, adds faults, and lets the agent tick with a new rule."""

    def __init__(self):
        super().__init__()
        self.stack = ExitStack()
        self.stack.enter_context(patch.object(time, "sleep"))  # the waits for a slow device
        self.site = self.watching = None
        self.disk_is_full = False
        write = _record.write_atomically

        def write_if_room(*arguments, **options):
            if self.disk_is_full:
                raise OSError(errno.ENOSPC, "No space left on device")
            write(*arguments, **options)

        self.stack.enter_context(patch.object(_record, "write_atomically", write_if_room))

    @initialize(control=st.sampled_from([704, 123]), installed=INSTALLED)
    def install(self, control, installed):
        folder = Path(self.stack.enter_context(tempfile.TemporaryDirectory()))
        self.site = site = Installation(Inverter(control, installed), folder)
        self.stack.callback(site.close)
        self.rules, self.lost_reads = {}, 0
        self.heal()
        self.publish("injects")
        self.run(1)

    # One rule with a seed of its own: Hypothesis repeats itself too much in so few examples.
    @rule(seed=st.integers(0, 2**32), name=RULE_NAMES, installed=INSTALLED)
    def step(self, seed, name, installed):
        choose = random.Random(f"{seed} {self.site.clock.seconds} {name}")
        if choose.random() < 0.7:
            self.heal()
            self.run(1)
        for part, fault in choose.sample(FAULTS, choose.randint(1, 3)):
            note(f"{part}: {fault}")
            self.cause(part, fault)
        self.publish(name)
        self.run(choose.randint(1, 3))
        ending = choose.choice(["goes on", "goes on", "killed", "stopped", "replaced"])
        note(ending)
        if ending == "killed":
            site = self.site
            site.kill(choose.choice([site.tick, site.agent._hand_back]), choose.randint(0, 8))
        elif ending == "stopped":
            self.stop()
        elif ending == "replaced":
            self.replace_the_inverter(installed)
        self.run(1)

    def publish(self, name):
        self.site.offer(**RULES[name] | {"site": "other" if self.rule_is_bad else "home"})
        self.rules[self.site.operator.rule["version"]] = name

    def cause(self, part, fault):
        site = self.site
        if part == "supply":
            site.supply_pu = fault
        elif part == "sun":
            site.pv_kw, site.asleep = fault, fault is None
        elif part == "inverter":
            site.inverter.fault = fault
        elif part == "meter":
            site.meter_fault = fault
        elif fault == "absurd input":
            site.operator.signals["flow:trunk"] = 100_000
        elif fault == "away":
            site.operator.failure = 503
        site.operator.stopped |= fault == "stop"
        self.rule_is_bad |= fault == "bad rule"
        self.disk_is_full |= part == "disk"

    def heal(self):
        site = self.site
        site.inverter.fault = site.meter_fault = site.operator.failure = None
        site.operator.stopped, site.operator.signals["flow:trunk"] = False, 100
        site.pv_kw, site.supply_pu, site.asleep = 6.0, (1.0,) * 3, False
        self.disk_is_full = self.rule_is_bad = False

    def stop(self):
        inverter = self.site.inverter
        handed_back = self.site.stop()
        assert inverter.is_as_found() or not handed_back, "promise 4: it says so falsely"
        assert handed_back or inverter.fault, "promise 4: it could have"

    def replace_the_inverter(self, installed):
        old = self.site.inverter
        old.fault = "dead"
        self.run(1)
        self.site.server.units[1] = Inverter(old.control, installed, str(self.site.clock.seconds))

    def teardown(self):
        """Whatever happened, a healed site is controlled again, and then left as it was found."""
        with self.stack:
            if (site := self.site) and not sys.exception():
                site.kill()
                self.heal()
                self.publish("absorbs")
                self.run(3)
                assert site.agent.latest.mode == "rule"
                assert site.inverter.setpoint_kvar() == pytest.approx(-3.9, abs=SLACK_KVAR)
                assert site.stop()
                assert site.inverter.is_as_found(), "promise 4"

    def run(self, ticks):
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
        if is_absurd and name != "feeds back":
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
            sent = Telemetry(**site.operator.rows["telemetry"][-1])
            for name, value in tick:
                rounding = 0.51e-4 if name.endswith("_pu") else 0.0051
                is_number = isinstance(value, float)
                assert getattr(sent, name) == (
                    pytest.approx(value, abs=rounding) if is_number else value
                )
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
    max_examples=12, stateful_step_count=15, suppress_health_check=list(HealthCheck)
)
