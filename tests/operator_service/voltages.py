"""The test feeder as its sensors see it: on a moving supply, and unlike its file."""

import numpy as np

from kernelvar._feeder.feeder_file import parse_feeder
from kernelvar._grid.opendss.power_flow import PowerFlow
from shared._messages import RULE_FORMAT_HEADER
from tests.operator_service.support import INVERTERS, NOON, F, feeder_file, history, ok

FORMAT_2 = {RULE_FORMAT_HEADER: "2"}


def metered_file(**changes):
    return feeder_file(voltage_meters=["0"], **changes)


def measure(real=None, minutes=180, supply_pu=1.0, q_kvar=0.0, end=NOON):
    """A batch with the source's voltage, and each inverter's ticks, for the minutes to `end`."""
    batch, random = history(end, minutes), np.random.default_rng(1)
    flow, ticks = PowerFlow(parse_feeder(real or metered_file())), {site: [] for site in INVERTERS}
    batch["voltages"] = []
    for minute in range(minutes):
        rows = batch["readings"][4 * minute : 4 * minute + 4]
        p = np.array([row["pv_kw"] - row["load_kw"] for row in rows])
        q = np.array([q_kvar * (row["site"] in ticks) - row["load_kvar"] for row in rows])
        supply = supply_pu + 0.006 * np.sin(minute / 11) + random.normal(0, 0.001)
        read = flow.solve(p, q, supply_pu=supply).site_voltage_pu + random.normal(0, 2e-4, 4)
        batch["voltages"].append({"time": rows[0]["time"], "bus": "0", "voltage_pu": supply})
        for row, voltage_pu in zip(rows[:3], read, strict=False):
            tick = {name: value for name, value in row.items() if name != "site"}
            own = {"q_kvar": q_kvar, "setpoint_kvar": q_kvar, "voltage_pu": voltage_pu}
            ticks[row["site"]].append(tick | own | {"mode": "rule", "rule_format": 2})
    return batch, ticks


def switched(end=NOON):
    """As `measure`, but half an hour ago each site was put on a long line of its own."""
    star = metered_file()
    for line in star["lines"]:
        line |= {"from": "0", "r_ohm": 6.0, "x_ohm": 6.0}
    (batch, before), (_, after) = measure(end=end), measure(star, end=end)
    return batch, {site: before[site][:-30] + after[site][-30:] for site in INVERTERS}


def send(client, batch, ticks, **changes):
    """`changes` has, by site, what is different in each of its ticks, or None for no ticks."""
    ok(client.post(f"{F}/readings", json=batch))
    for site, own in ticks.items():
        if (change := changes.get(site, {})) is not None:
            body = {"telemetry": [tick | change for tick in own]}
            ok(client.post(f"{F}/inverters/{site}/telemetry", json=body))
