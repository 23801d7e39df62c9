"""Feeders to experiment on: the demo's IEEE 13, and random ones of any size."""

import math

import numpy as np

from kernelvar._feeder import Feeder, parse_feeder
from kernelvar._grid import KVA_PER_KW
from shared._errors import InputError

# The IEEE 13 Node Test Feeder (IEEE PES Distribution System Analysis Subcommittee; W. H. Kersting).
# The figures are as listed in EPRI's OpenDSS model of it.
# For each line configuration, in ohm a mile: the self impedances, then the mutual ones.
_CONFIGURATIONS = {
    601: (
        (0.3465 + 1.0179j, 0.3375 + 1.0478j, 0.3414 + 1.0348j),
        (0.1560 + 0.5017j, 0.1580 + 0.4236j, 0.1535 + 0.3849j),
    ),
    602: (
        (0.7526 + 1.1814j, 0.7475 + 1.1983j, 0.7436 + 1.2112j),
        (0.1580 + 0.4236j, 0.1560 + 0.5017j, 0.1535 + 0.3849j),
    ),
    603: ((1.3238 + 1.3569j, 1.3294 + 1.3471j), (0.2066 + 0.4591j,)),
    604: ((1.3238 + 1.3569j, 1.3294 + 1.3471j), (0.2066 + 0.4591j,)),
    605: ((1.3292 + 1.3475j,), ()),
    606: (
        (0.7982 + 0.4463j, 0.7891 + 0.4041j, 0.7982 + 0.4463j),
        (0.3192 + 0.0328j, 0.2849 - 0.0143j, 0.3192 + 0.0328j),
    ),
    607: ((1.3425 + 0.5124j,), ()),
}
_SEGMENTS = (  # from, to, feet, configuration
    ("650", "632", 2000, 601),
    ("632", "633", 500, 602),
    ("632", "645", 500, 603),
    ("645", "646", 300, 603),
    ("632", "671", 2000, 601),
    ("671", "680", 1000, 601),
    ("671", "684", 300, 604),
    ("684", "611", 300, 605),
    ("684", "652", 800, 607),
    ("692", "675", 500, 606),
)
_LOADS = {  # kW and kvar over all phases; the load spread along 632-671 is put at 632
    "632": (200, 116),
    "634": (400, 290),
    "645": (170, 125),
    "646": (230, 132),
    "671": (1155, 660),
    "692": (170, 151),
    "675": (843, 462),
    "611": (170, 80),
    "652": (128, 86),
}
_BASE_KV = 4.16
_TRANSFORMER_OHM = (0.011 + 0.02j) * _BASE_KV**2 / 0.5  # 633-634: 500 kVA, 1.1 % R and 2 % X


def demo_feeder() -> Feeder:
    """A single-phase equivalent of IEEE 13, without its regulator and capacitors.

    Every site has PV that peaks at its published load, and consumes at most half of that load.
    The source is held high, as for the evening peak, so the noon sun lifts voltages out of band.
    """
    ohms = {("633", "634"): _TRANSFORMER_OHM, ("671", "692"): 0j}
    for start, end, feet, configuration in _SEGMENTS:
        own, mutual = _CONFIGURATIONS[configuration]
        per_mile = sum(own) / len(own) - sum(mutual) / 3
        # Power is the total of all phases, so a line with fewer of them has a higher impedance.
        ohms[start, end] = per_mile * feet / 5280 * 3 / len(own)
    lines = [_line(start, end, ohm) for (start, end), ohm in sorted(ohms.items())]
    sites = [
        {
            "id": f"s{bus}",
            "bus": bus,
            "nominal_load_kw": kw / 2,
            "power_factor": round(kw / math.hypot(kw, kvar), 3),
            "inverter": {"kva": round(KVA_PER_KW * kw, 1)},
        }
        for bus, (kw, kvar) in _LOADS.items()
    ]
    return parse_feeder(
        {
            "name": "ieee13-demo",
            "base_kv": _BASE_KV,
            "base_kva": 5000,
            "source": {"bus": "650", "voltage_pu": 1.035},
            "lines": lines,
            "sites": sites,
            "flow_meters": ["632-671", "632-645", "632-633"],
            "voltage_meters": ["650"],
        }
    )


def random_feeder(sites: int, inverters: int, seed: int = 0) -> Feeder:
    """A radial 12.47 kV feeder on which peak load drops 6 % of voltage.

    It has three flow meters, and a voltage meter at the source.
    """
    if not 0 <= inverters <= sites or sites < 1:
        raise InputError("a random feeder needs a site, and no more inverters than sites")
    random = np.random.default_rng([seed, sites])
    buses = max(sites, 3) + 1
    # Mostly the line goes on from the last bus; sometimes a lateral leaves an earlier one.
    parents = [0, 0] + [
        bus - 1 if random.random() < 0.7 else int(random.integers(1, bus))
        for bus in range(2, buses)
    ]
    load_kw = np.zeros(buses)
    load_kw[-sites:] = random.lognormal(0, 0.5, sites)
    load_kw *= min(3000, 100 * sites) / load_kw.sum()
    downstream_kw = load_kw.copy()
    for bus in range(buses - 1, 0, -1):
        downstream_kw[parents[bus]] += downstream_kw[bus]
    # The trunk has thick conductors, which are mostly reactance; laterals have thin ones.
    trunk = np.sqrt(downstream_kw / downstream_kw[0])
    ohms = random.uniform(0.4, 1.6, buses) * (1.2 - 0.9 * trunk + 1j * (0.9 - 0.2 * trunk))
    drop_pu = np.zeros(buses)
    for bus in range(1, buses):
        drop = downstream_kw[bus] * (ohms[bus].real + 0.4 * ohms[bus].imag) / 12.47**2 / 1000
        drop_pu[bus] = drop_pu[parents[bus]] + drop
    ohms *= 0.06 / drop_pu.max()
    lines = [_line(f"b{parents[bus]}", f"b{bus}", ohms[bus]) for bus in range(1, buses)]
    metered: list[int] = []
    for share in (1.0, 0.5, 0.2):
        nearest = 1 + np.argsort(abs(downstream_kw[1:] / downstream_kw[0] - share), kind="stable")
        metered.append(next(int(bus) for bus in nearest if bus not in metered))
    solar = set(random.choice(np.arange(buses - sites, buses), inverters, replace=False))
    return parse_feeder(
        {
            "name": f"random-{sites}-{inverters}-{seed}",
            "base_kv": 12.47,
            "base_kva": round(downstream_kw[0] / 0.6),
            "source": {"bus": "b0"},
            "lines": lines,
            "sites": [
                {
                    "id": f"s{number}",
                    "bus": f"b{bus}",
                    "nominal_load_kw": round(float(load_kw[bus]), 3),
                    "power_factor": round(random.uniform(0.9, 0.96), 3),
                    "inverter": {"kva": round(load_kw[bus] * random.uniform(1.0, 1.6), 3)}
                    if bus in solar
                    else None,
                }
                for number, bus in enumerate(range(buses - sites, buses), start=1)
            ],
            "flow_meters": [lines[bus - 1]["id"] for bus in metered],
            "voltage_meters": ["b0"],
        }
    )


def _line(start: str, end: str, ohm: complex) -> dict[str, object]:
    r_ohm, x_ohm = (float(f"{part:.4g}") for part in (ohm.real, ohm.imag))
    return {"id": f"{start}-{end}", "from": start, "to": end, "r_ohm": r_ohm, "x_ohm": x_ohm}
