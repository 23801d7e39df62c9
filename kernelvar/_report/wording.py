"""What a backtest's figures mean, in the words that its table and its report share."""

from collections import Counter

from kernelvar._backtest import BacktestRecord
from kernelvar._feeder import Feeder

MOVE_MEANING = "the mean change of the outputs at a 30 s tick, in percent of the rating"

_VERDICTS = {
    "explained": "explained the voltages",
    "too-few": "had too few voltages",
    "unexplained": "could not explain the voltages",
}


def describe_conditions(result: BacktestRecord) -> str:
    ground_truth = result.ground_truth
    seed = f", seed {ground_truth.seed}" if ground_truth.conditions.imperfect else ""
    return f"{ground_truth.conditions.name}{seed} ({ground_truth.conditions.meaning})"


def describe_supply(result: BacktestRecord) -> str:
    voltage_pu = result.supply.voltage_pu
    low, high = f"{voltage_pu.min():.4f}", f"{voltage_pu.max():.4f}"
    return f"{result.supply.describe()}, {low if low == high else f'{low} to {high}'} pu"


def describe_fleet(feeder: Feeder) -> str | None:
    """What the inverters without an agent do, if there are any."""
    own = [inverter for inverter in feeder.inverters.values() if not inverter.agent]
    if not own:
        return None
    kinds = Counter(
        "on a volt-var curve"
        if inverter.curve
        else "without vars"
        if inverter.power_factor in (None, 1)
        else "at a fixed power factor"
        for inverter in own
    )
    return (
        f"{len(own)} of {len(feeder.inverters)} without an agent "
        f"({', '.join(f'{count} {kind}' for kind, count in kinds.items())}). They act by "
        "themselves under every controller, no control included, and their vars are counted"
    )


def describe_gap(result: BacktestRecord) -> str:
    if result.ground_truth.conditions.name == "linear":
        best = "the linear model's optimum, recomputed every minute"
    else:
        best = "a dispatcher that knows everything and acts at the same ticks"
    whose = " from the inverters with an agent" if describe_fleet(result.feeder) else ""
    return f"0 % is {best}; 100 % is no reactive support{whose}"


def describe_calibrations(result: BacktestRecord) -> dict[str, str]:
    """By controller. On a feeder that is as its file says, a good fit goes without saying."""
    texts = {}
    for name, trace in result.traces.items():
        if (cycle := trace.cycle) is None or (last := cycle.calibration) is None:
            continue
        if result.ground_truth.conditions.imperfect or set(cycle.verdicts) != {"explained"}:
            verdicts = (f"{_VERDICTS[each]} in {count}" for each, count in cycle.verdicts.items())
            texts[name] = (
                f"of {cycle.verdicts.total()} designs it {', '.join(verdicts)}; the last took the "
                f"error from {last.error_before_pu:.4f} to {last.error_after_pu:.4f} pu"
            )
    return texts
