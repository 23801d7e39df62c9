"""One closed-loop run over real sockets, in which one meter after another goes wrong."""

from contextlib import ExitStack, closing
from datetime import datetime

import numpy as np
import pytest

from feeder_lab._clock_server import ClockServer
from feeder_lab._feeders import random_feeder
from feeder_lab._lab import Lab
from feeder_lab._provision import design_first_rules
from feeder_lab._scenario import MINUTE, SyntheticScenario
from feeder_lab._services import Services, wait_for_agents
from feeder_lab._simulation import DeviceKind
from kernelvar._feeder.design_settings import DesignSettings
from kernelvar._grid.opendss.power_flow import PowerFlow
from tests.feeder_lab.support import NOON, world

pytestmark = pytest.mark.slow

FEEDER = random_feeder(5, 2, seed=2).model_copy(update={"design": DesignSettings(history_days=1)})
SITE = max((s for s in FEEDER.sites if not s.inverter), key=lambda s: s.nominal_load_kw).id
LINE = FEEDER.flow_meters[0]  # the head, which carries every site


def head(time, net_kw):
    return {"time": time, "line": LINE, "flow_kw": float(sum(net_kw))}


def powers(change):
    return lambda row, first: {k: change(v, first[k]) for k, v in row.items() if "_k" in k}


def ahead(row, _):
    return {"time": (datetime.fromisoformat(row["time"]) + 7 * MINUTE).isoformat()}


# What becomes of a reading, and the minutes until that has had its full effect.
FAULTS = {
    "units": (powers(lambda value, _: 1000 * value), 3),
    "sign": (powers(lambda value, _: -value), 3),
    "overflow": (powers(lambda *_: 4294967.295), 3),
    "frozen": (powers(lambda _, first: first), 19),
    "clock": (ahead, 8),
}


class Loop:
    """Stands between the lab's meters and the operator.

    The head's meter is off while a site's is at fault, so that the rules get the sum of the sites.
    """

    def __init__(self, stack):
        self.clock = stack.enter_context(ClockServer(NOON))
        self.scenario = SyntheticScenario(world(FEEDER))
        self.lab = stack.enter_context(closing(Lab(self.scenario, NOON, self.clock, DeviceKind())))
        self.lab.listen("127.0.0.1", 0)
        services = Services(FEEDER.name, self.clock, design_period_s=43_200, rule_validity_s=86_400)
        self.services = stack.enter_context(closing(services))
        services.connect(self.lab)
        design_first_rules(services.admin, self.lab, services.children.check)
        earlier = (self.scenario.minute(NOON - back * MINUTE) for back in range(45, 5, -1))
        services.admin.post([head(m.start.isoformat(), m.load_kw - m.pv_kw) for m in earlier])
        for site in FEEDER.inverters:
            services.start_agent(site)
        assert wait_for_agents(self.clock, len(FEEDER.inverters), services.children.check)
        self._feed, self.lab.meters = self.lab.meters, self
        self.send = self._feed.send
        self._minutes, self._flow = self.lab.minutes(), PowerFlow(self.scenario.ground_truth.feeder)
        self.spoil(None, None)

    def spoil(self, meter, change):
        self._meter, self._change, self._first = meter, change, None

    def add(self, rows):
        rows = list(rows)
        if loads := [row for row in rows if "load_kw" in row]:
            if self._meter == LINE:
                rows.append(head(loads[0]["time"], [r["load_kw"] - r["pv_kw"] for r in loads]))
            for row in rows:
                if row.get("site", row.get("line")) == self._meter:
                    self._first = self._first or dict(row)
                    row.update(self._change(row, self._first))
        self._feed.add(rows)

    def play(self, minutes):
        """(minutes, 2): the objective at each minute's end, as it is and without control."""
        costs, weight = [], FEEDER.objective.voltage_weight
        for _ in range(minutes):
            minute, now = self.scenario.minute(next(self._minutes)[0]), self.lab.simulation
            for q_kvar in (now.q_kvar, 0):
                state = self._flow.solve(
                    now.pv_kw - minute.load_kw,
                    q_kvar - minute.load_kvar,
                    supply_pu=minute.supply_pu,
                )
                deviation, loss = (
                    np.sum((state.voltage_pu - 1) ** 2),
                    state.loss_kw / FEEDER.base_kva,
                )
                costs.append(weight * deviation + (1 - weight) * loss)
        return np.reshape(costs, (-1, 2))

    def design(self):
        return self.services.admin.design(self.clock.now(), self.services.children.check)


@pytest.fixture(scope="module")
def loop():
    with ExitStack() as stack:
        yield (running := Loop(stack))
        running.services.children.check()


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("meter", [SITE, LINE], ids=["site", "line"])
def test_one_bad_meter_leaves_the_feeder_no_worse_than_without_control(loop, meter, fault):
    change, minutes = FAULTS[fault]
    loop.spoil(meter, lambda *_: {})
    loop.play(1)
    since = loop.clock.now()
    loop.spoil(meter, change)
    before = loop.play(minutes)
    design = loop.design()
    assert design["status"] == "published", design["cause"]
    controlled, idle = np.concatenate([before, loop.play(2)]).T
    ticks = loop.services.admin.telemetry(since)
    assert controlled.sum() < idle.sum()
    assert (controlled < 1.01 * idle).all()  # in some minutes vars have nothing to gain
    # A line has the sum of its sites to stand in for it. A site without an agent has nothing.
    modes = [tick["mode"] for tick in ticks]
    assert set(modes) == {"rule"} if meter == LINE else modes[-1] == "local"
    assert not [tick for tick in ticks if "absurd" in (tick["reason"] or "")]
