"""The gap of `rules` trained on coarse or gappy readings, and scored on the one-minute truth.

python -m benchmarks.readings_quality [--cases ieee13,baran33] [--days 5] [--data 15-minute]
"""

import argparse
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

from benchmarks._support import hardware, print_table, reference_folder
from kernelvar import read_feeder
from kernelvar._backtest.conditions import CONDITIONS, ConditionsName
from kernelvar._backtest.run import backtest
from kernelvar._readings.frames import readings_from_frame
from kernelvar._readings.reader import read_readings

FIRST_DAY = pd.Timestamp("2023-06-23")
VALUES = ["load_kw", "load_kvar", "pv_kw"]


def averaged(table: pd.DataFrame, minutes: int) -> pd.DataFrame:
    start = table["time"].dt.floor(f"{minutes}min")
    means = table.groupby([start, "site"], observed=True)[VALUES].mean()
    return means.reset_index().assign(interval_s=60 * minutes)


def mixed(table: pd.DataFrame) -> pd.DataFrame:
    """The sites take turns to have a 1, 5, 15 or 30-minute meter."""
    turn = table["site"].cat.codes % 4
    return pd.concat([averaged(table[turn == i], m) for i, m in enumerate((1, 5, 15, 30))])


def thinned(table: pd.DataFrame) -> pd.DataFrame:
    return table[np.random.default_rng(0).random(len(table)) >= 0.2]


TRAINING: dict[str, Callable[[pd.DataFrame], pd.DataFrame]] = {
    "complete": lambda table: table,
    "20%-missing": thinned,
    "15-minute": lambda table: averaged(table, 15),
    "15-minute-20%-missing": lambda table: thinned(averaged(table, 15)),
    "mixed-meters": mixed,
}


def gaps(case: str, kinds: Sequence[str], days: int, conditions: ConditionsName) -> Iterator[str]:
    folder = reference_folder() / "cases" / case
    feeder = read_feeder(folder / "feeder.json")
    truth = read_readings(folder / "readings.csv.gz", feeder)
    for kind in kinds:
        result = backtest(
            feeder,
            truth,
            start=FIRST_DAY.isoformat(),
            end=(FIRST_DAY + pd.Timedelta(days=days)).isoformat(),
            hours=(11, 18),
            controllers=["rules"],
            training=readings_from_frame(TRAINING[kind](truth.sites), feeder),
            conditions=conditions,
        )
        yield f"{result.scores['rules'].gap_percent:.3f} %"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", default="ieee13,baran33,ieee123")
    parser.add_argument("--days", type=int, default=5, help="days to score, 11:00-18:00")
    parser.add_argument(
        "--data",
        default="complete,20%-missing,15-minute",
        help=f"training data, of {', '.join(TRAINING)}".replace("%", "%%"),
    )
    parser.add_argument("--conditions", choices=CONDITIONS, default="exact")
    arguments = parser.parse_args()
    kinds = arguments.data.split(",")
    if unknown := set(kinds) - set(TRAINING):
        parser.error(f"unknown --data {', '.join(sorted(unknown))}")
    days, conditions = arguments.days, arguments.conditions
    print(f"Gap of rules by training data, {days} days in {conditions}, on {hardware()}\n")
    rows = ((case, *gaps(case, kinds, days, conditions)) for case in arguments.cases.split(","))
    print_table(("Case", *kinds), rows)


if __name__ == "__main__":
    main()
