"""What a calibration found, as it stands in a design's report."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field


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
