"""Backtests on three-phase OpenDSS models with measured series, scored by AC power flow.

Each load follows one measured household week, and every roof the measured irradiance. Unless
options say otherwise, half of the loads have PV, and two days are scored in `field` conditions. The
8500-node feeder has PV at every load, and half an hour is scored in `exact`.
"""

import argparse
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import pandas as pd

from benchmarks._support import hardware, peak_memory_mb, print_table, reference_folder
from feeder_lab._synthetic import Profiles
from kernelvar._backtest.conditions import CONDITIONS, ConditionsName
from kernelvar._backtest.run import backtest
from kernelvar._feeder.feeder import Feeder
from kernelvar._feeder.feeder_file import amend_feeder
from kernelvar._feeder.schema import stated_load
from kernelvar._grid.added_inverters import add_inverters
from kernelvar._grid.nominal_load import KVA_PER_KW
from kernelvar._importers.reader import read_feeder

MODELS = {
    "ieee13": "ieee13/IEEE13Nodeckt.dss",
    "ieee123": "ieee123/IEEE123Master.dss",
    "european_lv": "european_lv/Master.dss",
    "ieee8500": "ieee8500/Master.dss",
}
FIRST_DAY = pd.Timestamp("2023-06-21", tz="MST")
HISTORY_DAYS = 2
# The European model gives every home 1 kW, and leaves its real size to load shapes.
HOME_PEAK_KW = 4.0


def measured_feeder(name: str, pv_share: float) -> Feeder:
    feeder = read_feeder(reference_folder() / "feeders" / MODELS[name])
    if name == "european_lv":
        sites = [site.model_copy(update={"nominal_load_kw": HOME_PEAK_KW}) for site in feeder.sites]
        feeder = amend_feeder(feeder, sites=sites, base_kva=HOME_PEAK_KW * len(sites))
    return amend_feeder(add_inverters(feeder, pv_share), timezone="MST")


def measured_profiles(feeder: Feeder, days: int) -> Profiles:
    """A site is as many households as fit its nominal load, each a measured week in turn."""
    series, random = reference_folder() / "series", np.random.default_rng(0)
    homes = pd.read_csv(series / "load_kw_house_weeks_7d.csv", index_col=0).to_numpy()
    sun = pd.read_csv(series / "ghi_wm2_nrel_golden_2023jun.csv", index_col=0).to_numpy()[:, 0]
    minutes = np.arange(days * 1440)
    peak_kw, kvar_per_kw = stated_load(feeder)
    load_kw, pv_kw = np.zeros((2, minutes.size, len(feeder.sites)))
    for column, site in enumerate(feeder.sites):
        count = int(np.clip(peak_kw[column] / HOME_PEAK_KW, 1, homes.shape[1]))
        week = homes[:, random.choice(homes.shape[1], count, replace=False)].sum(axis=1)
        week = np.roll(week, 1440 * random.integers(7))
        load_kw[:, column] = week[minutes] / week.max() * peak_kw[column]
        if site.inverter is not None:
            irradiance = sun[minutes + 1440 * (FIRST_DAY.day - 1) + random.integers(4)]
            pv_kw[:, column] = np.clip(irradiance / 1000, 0, 1) * site.inverter.kva / KVA_PER_KW
    load_kvar = load_kw * kvar_per_kw * random.uniform(0.85, 1.15, load_kw.shape)
    times = FIRST_DAY.tz_convert(None).to_datetime64() + minutes * np.timedelta64(1, "m")
    return Profiles(times, load_kw, load_kvar, pv_kw)


@dataclass(frozen=True)
class Case:
    pv_share: float
    conditions: ConditionsName
    history: timedelta  # of readings before the first scored minute
    scored: timedelta  # from then, of which only `--hours` count


CASES = {name: Case(0.5, "field", timedelta(days=2), timedelta(days=2)) for name in MODELS}
# One design, at the time of day when the feeder exports most.
CASES["ieee8500"] = Case(1.0, "exact", timedelta(hours=4), timedelta(minutes=30))


def rows(name: str, options: argparse.Namespace) -> Iterator[list[object]]:
    case = CASES[name]
    feeder = measured_feeder(name, options.pv_share or case.pv_share)
    feeder = amend_feeder(feeder, voltage_meters=[feeder.source.bus])
    first_hour = int(options.hours.partition("-")[0])
    start = FIRST_DAY.to_pydatetime() + timedelta(days=HISTORY_DAYS, hours=first_hour)
    end = start + (timedelta(days=options.days) if options.days else case.scored)
    profiles = measured_profiles(feeder, (end - FIRST_DAY).days + 1)
    conditions = options.conditions or case.conditions
    supply = reference_folder() / "series" / "supply_voltage_pu_7d.csv"
    result = backtest(
        feeder,
        profiles.readings(feeder).between(start - case.history, end),
        start=start,
        hours=options.hours,
        controllers=options.controllers.split(","),
        conditions=conditions,
        supply=supply if CONDITIONS[conditions].imperfect else None,
        seed=options.seed,
    )
    for note in result.notes:
        print(f"{name}: {note}", file=sys.stderr)
    for controller, score in result.scores.items():
        yield [
            f"{name}, {conditions}",
            controller,
            f"{score.ac_objective:.5f}",
            score.minutes_outside_band,
            f"{score.min_voltage_pu:.4f}-{score.max_voltage_pu:.4f}",
            f"{score.loss_kwh:.1f}",
            score.tap_operations,
            score.capacitor_operations,
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    default_feeders = ["ieee123", "european_lv", "ieee8500"]
    parser.add_argument("--feeders", nargs="+", choices=MODELS, default=default_feeders)
    parser.add_argument("--days", type=int, choices=range(1, 5), help="days scored")
    parser.add_argument("--hours", default="11-18")
    parser.add_argument("--pv-share", type=float)
    parser.add_argument("--conditions", choices=CONDITIONS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--controllers", default="none,volt-var,rules,optimal")
    options = parser.parse_args()
    print(f"{hardware()}\n")
    headings = ["Feeder", "Controller", "AC objective", "Minutes outside band", "Voltage (pu)"]
    print_table(
        [*headings, "Losses (kWh)", "Tap operations", "Capacitor operations"],
        (row for name in options.feeders for row in rows(name, options)),
    )
    print(f"{time.process_time():.0f} s of CPU time, and at most {peak_memory_mb():.0f} MB")


if __name__ == "__main__":
    main()
