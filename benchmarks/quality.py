"""Each controller's gap on the reference cases, and on harder variants of them.

Each feeder gets a voltage meter at its source. In `field` and `sparse` the supply is a measured
week. The last `--days` days are scored.
"""

import argparse
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import product

import numpy as np

from benchmarks._support import hardware, print_table, reference_folder
from kernelvar import Feeder, Readings, backtest, read_feeder, read_readings, readings_from_frame
from kernelvar._backtest.conditions import CONDITIONS, ConditionsName
from kernelvar._backtest.result import Backtest
from kernelvar._backtest.run import default_controllers
from kernelvar._backtest.window import resolve_time

CASES = ("ieee13", "baran33", "ieee123")
END = "2023-06-28"
DAYS = 5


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


@dataclass(frozen=True)
class Trial:
    conditions: ConditionsName
    setting: str
    case: str
    seed: int
    days: int
    controllers: Sequence[str]

    def starts(self, feeder: Feeder) -> list[datetime]:
        """Of the scored days."""
        end = resolve_time(END, feeder)
        return [end - timedelta(days=days) for days in range(self.days, 0, -1)]

    def run(
        self, feeder: Feeder, readings: Readings, start: datetime | None, hours: str | None
    ) -> Backtest:
        supply = reference_folder() / "series" / "supply_voltage_pu_7d.csv"
        return backtest(
            feeder.model_copy(update={"voltage_meters": [feeder.source.bus]}),
            readings,
            start=start,
            hours=hours,
            controllers=self.controllers,
            conditions=self.conditions,
            supply=supply if CONDITIONS[self.conditions].imperfect else None,
            seed=self.seed,
        )


Setting = Callable[[Trial, Feeder, Readings], list[Backtest]]


def scored(hours: str | None) -> Setting:
    return lambda trial, feeder, readings: [
        trial.run(feeder, readings, trial.starts(feeder)[0], hours)
    ]


def first_days(trial: Trial, feeder: Feeder, readings: Readings) -> list[Backtest]:
    """Days that each start with no history at 08:00, scored from 11:00 to 18:00."""
    mornings = (start + timedelta(hours=8) for start in trial.starts(feeder))
    return [
        trial.run(feeder, readings.between(start, start + timedelta(hours=10)), None, "11-18")
        for start in mornings
    ]


def dissimilar(setting: Setting) -> Setting:
    return lambda trial, f, readings: setting(trial, f, with_dissimilar_roofs(f, readings))


SETTINGS: dict[str, Setting] = {
    "11-18": scored("11-18"),
    "whole-days": scored(None),
    "first-day": first_days,
    "dissimilar-roofs": dissimilar(scored("11-18")),
    "first-day-dissimilar": dissimilar(first_days),
}


def measure(trial: Trial) -> list[object]:
    results = SETTINGS[trial.setting](trial, *load(trial.case))
    gains = [-float(result._record.optimal_change.sum()) for result in results]
    row: list[object] = [trial.conditions, trial.setting, trial.case, trial.seed]
    for name in trial.controllers:
        scores = [result.scores[name] for result in results]
        gap = np.average([score.gap_percent for score in scores], weights=gains)
        row.append(f"{gap:.3g} ({np.mean([score.move_percent for score in scores]):.2f})")
    notes = dict.fromkeys(note for result in results for note in result.notes)
    return [*row, "; ".join(notes)]


def band_rows(options: argparse.Namespace) -> Iterator[list[object]]:
    feeder, readings = load("ieee13")
    objective = {"voltage_weight": 0.02, "voltage_band_pu": (0.97, 1.03)}
    feeder = feeder.model_copy(update={"objective": objective})
    controllers = ["none", "optimal", "rules", "rules-local"]
    for conditions, seed in product(options.conditions, options.seeds):
        trial = Trial(conditions, "11-18", "ieee13", seed, options.days, controllers)
        (result,) = SETTINGS[trial.setting](trial, feeder, readings)
        for name, score in result.scores.items():
            figures = score.minutes_outside_band, f"{score.max_voltage_pu:.4f}"
            yield [conditions, seed, name, *figures, round(score.loss_kwh)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--conditions", nargs="+", choices=CONDITIONS, default=["field"])
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--settings", nargs="+", choices=[*SETTINGS, "band"], default=["11-18"])
    parser.add_argument("--days", type=int, choices=range(1, 7), default=DAYS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--controllers", nargs="+", help="by default all that the conditions have")
    parser.add_argument("--jobs", type=int, help="processes; by default one for each core")
    options = parser.parse_args()
    linear = "linear" in options.conditions
    options.controllers = options.controllers or default_controllers(linear=linear)[1:]
    print(f"Gap in % (move in % of the rating); days scored: {options.days}; {hardware()}\n")
    settings = [setting for setting in options.settings if setting in SETTINGS]
    trials = [
        Trial(*choice, options.days, options.controllers)
        for choice in product(options.conditions, settings, options.cases, options.seeds)
    ]
    if trials:
        with ProcessPoolExecutor(options.jobs) as pool:
            headings = ["Conditions", "Setting", "Case", "Seed", *options.controllers, "Notes"]
            print_table(headings, pool.map(measure, trials))
    if "band" in options.settings:
        headings = ["Conditions", "Seed", "Controller", "Minutes outside", "Max V (pu)"]
        print_table([*headings, "Losses (kWh)"], band_rows(options))


if __name__ == "__main__":
    main()
