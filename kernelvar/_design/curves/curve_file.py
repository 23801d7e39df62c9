"""A feeder's tuned curves: the curve file's schema, and writing and reading it."""

from os import PathLike

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

from kernelvar._design.result import Certificate
from kernelvar._design.rule_file import read_document
from kernelvar._grid import CalibrationReport
from kernelvar._snapshots import Coverage
from shared._curve import CurveFile
from shared._files import write_atomically


class CurveReport(BaseModel):
    """Costs are means of J and the band penalty, per unit, on snapshots kept out of training."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    scenarios: int
    coverage: Coverage
    cost_curves: float
    cost_default_curve: float
    cost_none: float
    certificate: Certificate
    calibration: CalibrationReport | None = Field(default=None, description="None: no voltages.")
    buses_outside_band: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


class CurveDesign(CurveFile):
    """The volt-var curves of one feeder, by site. A hand-written file has no time and no report."""

    time: AwareDatetime | None = None
    report: CurveReport | None = None


def write_curves(design: CurveDesign, path: str | PathLike[str]) -> None:
    """Write a curve file."""
    write_atomically(path, design.model_dump_json(indent=1) + "\n")


def read_curves(path: str | PathLike[str]) -> CurveDesign:
    """Read a curve file, such as `write_curves` or `kernelvar curves` wrote."""
    return read_document(path, CurveDesign, "curve file", newest_format=1)
