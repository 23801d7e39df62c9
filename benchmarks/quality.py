"""Each controller's gap on the reference cases, and on harder variants of them."""

import argparse
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from datetime import timedelta
from functools import partial

import numpy as np

from benchmarks._support import hardware, print_table, reference_folder
from kernelvar import Feeder, Readings, backtest, read_feeder, read_readings, readings_from_frame
from kernelvar._backtest.run import DEFAULT_CONTROLLERS
from kernelvar._backtest.window import resolve_time

CASES = ("ieee13", "baran33", "ieee123")
FIRST_DAY = "2023-06-23"
DAYS = 5
CONTROLLERS = DEFAULT_CONTROLLERS[2:]
Gaps = dict[str, float]


def load(case: str) -> tuple[Feeder, Readings]:
    feeder = read_feeder(reference_folder() / "cases" / case / "feeder.json")
    return feeder, read_readings(reference_folder() / "cases" / case / "readings.csv.gz", feeder)


def with_dissimilar_roofs(feeder: Feeder, readings: Readings) -> Readings:
    """Each roof gets another day's sky, shifted by up to 45 minutes."""
    random = np.random.default_rng(1)

    def shifted(pv_kw: np.ndarray) -> np.ndarray:
        return np.roll(pv_kw, 1440 * random.integers(7) + random.integers(-45, 45))

    pv_kw = readings.sites.groupby("site", observed=True)["pv_kw"].transform(shifted)
    return readings_from_frame(readings.sites.assign(pv_kw=pv_kw), feeder)


def scored(
    feeder: Feeder, readings: Readings, hours: str | None = "11-18", start: str = FIRST_DAY
) -> Gaps:
    result = backtest(feeder, readings, start=start, hours=hours, controllers=CONTROLLERS)
    return {name: score.gap_percent for name, score in result.scores.items()}


def first_days(feeder: Feeder, readings: Readings) -> Gaps:
    """Five days that each start with no history at 08:00, scored from 11:00 to 18:00."""
    lost, to_gain = dict.fromkeys(CONTROLLERS, 0.0), 0.0
    for day in range(DAYS):
        start = resolve_time(f"{FIRST_DAY}T08:00", feeder) + timedelta(days=day)
        today = readings.between(start, start + timedelta(hours=10))
        result = backtest(feeder, today, hours="11-18", controllers=CONTROLLERS)
        gain = -float(result._optimal_change.sum())
        to_gain += gain
        for name, score in result.scores.items():
            lost[name] += score.gap_percent * gain
    return {name: value / to_gain for name, value in lost.items()}


SETTINGS: dict[str, Callable[[Feeder, Readings], Gaps]] = {
    "11-18": scored,
    "whole-days": partial(scored, hours=None, start="2023-06-26"),
    "first-day": first_days,
    "dissimilar-roofs": lambda f, readings: scored(f, with_dissimilar_roofs(f, readings)),
    "first-day-dissimilar": lambda f, readings: first_days(f, with_dissimilar_roofs(f, readings)),
}


def measure(setting: str, case: str) -> list[str]:
    gaps = SETTINGS[setting](*load(case))
    ratio = gaps["rules"] / min(gaps["paper-linear"], gaps["paper-gaussian"])
    return [setting, case, *(f"{gaps[name]:.3g}" for name in CONTROLLERS), f"{ratio:.2f}"]


def band_rows() -> Iterator[list[object]]:
    feeder, readings = load("ieee13")
    objective = {"voltage_weight": 0.02, "voltage_band_pu": (0.97, 1.03)}
    feeder = feeder.model_copy(update={"objective": objective})
    controllers = ["none", "optimal", "rules", "rules-local"]
    result = backtest(feeder, readings, start=FIRST_DAY, hours="11-18", controllers=controllers)
    for name, score in result.scores.items():
        yield [
            name,
            score.minutes_outside_band,
            f"{score.max_voltage_pu:.4f}",
            round(score.loss_kwh),
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--settings", nargs="+", choices=[*SETTINGS, "band"], default=["11-18"])
    arguments = parser.parse_args()
    print(f"Gap in %; {hardware()}\n")
    runs = [(s, case) for s in arguments.settings if s in SETTINGS for case in arguments.cases]
    if runs:
        with ProcessPoolExecutor() as pool:
            rows = pool.map(measure, *zip(*runs, strict=True))
            print_table(["Setting", "Case", *CONTROLLERS, "rules / better paper"], rows)
    if "band" in arguments.settings:
        print_table(["Controller", "Minutes outside", "Max V (pu)", "Losses (kWh)"], band_rows())


if __name__ == "__main__":
    main()
