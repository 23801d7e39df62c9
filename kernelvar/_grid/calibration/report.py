"""What a calibration found, as it stands in a design's report."""

from typing import Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from kernelvar._feeder import Feeder
from kernelvar._grid.calibration.fit import Fit
from kernelvar._grid.calibration.robust_fit import RobustFit
from shared._rule import voltage_input
from shared._wording import some

# A line is named if its factor is beyond the first, and three standard errors beyond the second.
_WORTH_NAMING, _SURELY_OFF = np.log(1.2), np.log(1.1)
_SUPPLY_WORTH_A_NOTE_PU = 0.02
_MOST_NAMED = 50


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class LineFit(_Record):
    """A line whose fitted impedance disagrees with the file's, as factors on the file's."""

    line: str
    r_factor: float
    x_factor: float


class SensorFit(_Record):
    """A voltage sensor that disagrees with the fitted model."""

    sensor: str = Field(description="A site, or voltage:BUS.")
    offset_pu: float = Field(description="By how much it reads high.")
    error_pu: float = Field(description="The RMS of what remains beside the offset.")


class CalibrationReport(_Record):
    """How well the model explains the measured voltages, before and after the fit."""

    verdict: Literal["explained", "too-few", "unexplained"]
    voltages: int = Field(description="How many measurements were used.")
    sensors: int
    error_before_pu: float = Field(description="RMS, with the feeder file as it is.")
    error_after_pu: float
    supply_mean_pu: float
    supply_deviation_pu: float
    lines: tuple[LineFit, ...] = ()
    suspect_sensors: tuple[SensorFit, ...] = ()
    suspect_loads: tuple[str, ...] = Field(
        default=(), description="Sites whose power readings the voltages contradict."
    )
    notes: tuple[str, ...] = ()


def sensor_names(feeder: Feeder) -> list[str]:
    return [*(site.id for site in feeder.sites), *map(voltage_input, feeder.voltage_meters)]


def report_of(result: RobustFit) -> CalibrationReport:
    first, fit, bad = result.first, result.fit, result.bad
    feeder, sites = fit.file, [site.id for site in fit.file.sites]
    known = sensor_names(feeder)
    names = [known[sensor] for sensor in fit.data.sensors]
    counts, before = first.errors(first.before)
    kept, after = fit.errors(fit.remainder)
    supply = feeder.source.voltage_pu + fit.disturbances[:, 0]
    suspects, loads = sorted(bad.sensors), tuple(sites[site] for site in sorted(bad.loads))
    lines, notes = ((), []) if result.unexplained else _lines(fit)
    if result.unexplained:
        notes, suspects, loads = [_unexplained(result, names)], [], ()
    elif abs(supply.mean() - feeder.source.voltage_pu) > _SUPPLY_WORTH_A_NOTE_PU:
        notes.append(
            f"the supply averages {supply.mean():.3f} pu and source.voltage_pu is "
            f"{feeder.source.voltage_pu:g}; check that, and the voltage readings' base"
        )
    if suspects:
        notes.append(
            f"the voltage sensor of {some([names[n] for n in suspects])} disagrees with the "
            "others and is not used; check it, and the bus and phase that the feeder file gives it"
        )
    if loads:
        notes.append(
            f"the voltages contradict the power read at {some(loads)}, so the load there is "
            "estimated; check the meter's ratio and sign, and which site it belongs to"
        )
    if result.excluded.any():
        notes.append(
            f"the model does not explain {result.excluded.sum() * fit.data.step_s / 3600:.2g} h "
            "of the history, which is left out"
        )
    errors = first.errors(first.remainder)[1]
    offsets = np.nan_to_num(first.offsets())
    return CalibrationReport(
        verdict="unexplained" if result.unexplained else "explained",
        voltages=int(kept.sum()),
        sensors=int((kept > 0).sum()),
        error_before_pu=np.sqrt(counts @ before**2 / counts.sum()),
        error_after_pu=np.sqrt(kept @ after**2 / max(kept.sum(), 1)),
        supply_mean_pu=supply.mean(),
        supply_deviation_pu=supply.std(),
        lines=lines,
        suspect_sensors=tuple(
            SensorFit(sensor=names[n], offset_pu=offsets[n], error_pu=errors[n]) for n in suspects
        ),
        suspect_loads=loads,
        notes=tuple(notes),
    )


def _lines(fit: Fit) -> tuple[tuple[LineFit, ...], list[str]]:
    """The lines that are surely off, worst first, and notes on runs of lines that are."""
    if not fit.terms.sections:
        return (), []
    factors = fit.factors.values.reshape(2, -1)
    logs, errors = (each.reshape(2, -1) for each in fit.factors.alone())
    off = np.abs(np.log(factors)) * (np.abs(logs) - 3 * errors > _SURELY_OFF)
    worst = off.max(axis=0)
    lines, runs = [], []
    for index in np.argsort(-worst)[: (worst > _WORTH_NAMING).sum()]:
        section, (r, x) = fit.terms.sections[index], factors[:, index]
        if len(section) == 1:
            lines.append(LineFit(line=section[0], r_factor=r, x_factor=x))
        else:
            runs.append(
                f"{_run(section)} together have {r:.2f} times the file's resistance and {x:.2f} "
                "times its reactance; no sensor tells them apart"
            )
    return tuple(lines[:_MOST_NAMED]), runs[:3]


def _run(section: list[str]) -> str:
    return f"line {section[0]}" if len(section) == 1 else f"lines {section[0]} to {section[-1]}"


def _unexplained(result: RobustFit, names: list[str]) -> str:
    assert result.unexplained is not None
    errors, section = result.unexplained.errors_pu, result.unexplained.section
    worst = [names[n] for n in np.argsort(-errors) if errors[n] > errors.max() / 2]
    where = f"by up to {errors.max():.4f} pu, most of all at {some(worst)}"
    if section is not None:
        where += f", as if {_run(result.fit.terms.sections[section])} had changed"
    if result.since_s is None:
        return (
            f"the voltages differ from the best fit {where}; check the feeder file's switches, "
            "transformer taps and each site's bus and phase against the feeder as it now is"
        )
    return (
        f"in the last {result.since_s / 60:.0f} minutes the voltages differ from the model that "
        f"explains the earlier ones {where}; check whether the feeder was switched, or a "
        "power meter has failed"
    )
