"""The sign with which a file writes import and export."""

from dataclasses import replace

import numpy as np

from kernelvar._readings.limits import ABSURD
from kernelvar._readings.source import Source
from kernelvar._readings.values.series import Series


def with_usual_sign(
    series: Series, source: Source, *, paired: bool = False, defined: bool = False
) -> Series:
    """Export as a positive number. A `paired` series has the other direction beside it.

    A lone column may well be a net meter's, whose negative values are flow the other way. But that
    hardly ever rests at zero. Where the format has `defined` the direction, no option applies.
    """
    measure, name = series.measure, series.header
    negative = (series.value < 0) & series.kept
    if measure.signed or measure.negated or not negative.any():
        return series
    remedy = (
        f"If it is written with the opposite sign, give {series.mapping('negated')}; "
        "if it also counts flow the other way, end that in :signed"
    )
    if measure.quantity not in ("import", "export"):
        if measure.is_energy and not measure.runs_backwards and series.value.sum() < 0:
            source.notes.append(f"{name} is mostly negative. {remedy}.")
        return series

    def by_meter(weights: np.ndarray) -> np.ndarray:
        return np.bincount(series.code, weights * series.kept, len(series.names))

    size = np.abs(series.value).clip(max=ABSURD)
    count, share = by_meter(negative), by_meter(size * negative) / by_meter(size).clip(1e-300)
    nonzero = by_meter(series.value != 0)
    inverted = (share > 0.98) & (2 * count >= nonzero)  # one placeholder may outweigh all else
    mixed = ~inverted & (share > 0.05) & (10 * count > nonzero)
    rests = by_meter(series.value == 0) > 0.1 * by_meter(series.kept)
    is_one_way = paired or defined or measure.kind == "counter"
    turned = inverted & (measure.quantity == "export") & (rests | is_one_way)
    unclear = ~turned & ((inverted | mixed) if paired else inverted & measure.is_energy & rests)
    if measure.quantity == "export" and measure.is_energy:
        unclear |= inverted & ~turned
    if not defined and (doubtful := negative & unclear[series.code]).any():
        message = f"is negative in {doubtful.sum():,} rows, so its sign is unclear. {remedy}"
        source.log.add(series.problem(int(doubtful.argmax()), message))
    if turned.any():
        other = "" if defined else f" If that means import, give {series.mapping('signed')}."
        source.notes.append(f"{name} has a negative sign, and was read as export.{other}")
    if others := np.count_nonzero(negative & ~turned[series.code]):
        source.notes.append(
            f"Negative values of {name} were read as flow the other way: {others:,}."
        )
    return replace(series, value=np.where(turned[series.code], -series.value, series.value))
