"""A backtest as one HTML file that needs nothing else."""

import hashlib
from collections.abc import Mapping, Sequence
from datetime import datetime
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from kernelvar._backtest.result import Backtest
from kernelvar._report import figures, wording
from kernelvar._report.assets import shared_files, template_environment
from kernelvar._report.controllers import describe
from kernelvar._report.traffic import POLL_S, hourly_traffic
from kernelvar._report.verdict import judge


class _Source(NamedTuple):
    label: str
    name: str
    size_bytes: int | None = None
    sha256: str | None = None


def write_report(
    result: Backtest,
    sweep: Sequence[Backtest],
    path: str | PathLike[str],
    *,
    sources: Mapping[str, str | PathLike[str] | None],
) -> None:
    """Write the report. `sweep` holds the same backtest at other voltage weights, or nothing.

    `sources` gives the files that were read, by label. The report names and fingerprints them,
    and leaves their folders out, since it is made to be passed on.
    """
    summary = result.summary()
    band = result.feeder.objective.voltage_band_pu
    verdict = judge(result.scores, band, summary["scored_minutes"])
    sweep = sorted(sweep, key=lambda run: run.feeder.objective.voltage_weight)
    page = (
        template_environment()
        .get_template("report.html")
        .render(
            feeder=result.feeder,
            scores=result.scores,
            summary=summary,
            start=datetime.fromisoformat(summary["from"]),
            end=datetime.fromisoformat(summary["to"]),
            coverage=result._snapshots.coverage,
            verdict=verdict,
            describe=describe,
            conditions=wording.conditions(result),
            supply=wording.supply(result),
            gap_meaning=wording.gap(result),
            move_meaning=wording.MOVE,
            calibrations=wording.calibrations(result),
            gaps=figures.gap_figure(result),
            smallest_gap=figures.SMALLEST_GAP_PERCENT,
            envelopes=figures.envelope_figure(result, [verdict.subject, *verdict.baselines]),
            sweep=sweep,
            trade_off=figures.trade_off_figure(sweep) if sweep else None,
            traffic=hourly_traffic(result),
            poll_s=POLL_S,
            sources=[_source(label, Path(file)) for label, file in sources.items() if file],
            version=version("kernelvar"),
            files={name: file.read_text("utf-8") for name, file in shared_files().items()},
        )
    )
    # A file's name need not be valid Unicode.
    Path(path).write_text(page, encoding="utf-8", errors="replace")


def _source(label: str, path: Path) -> _Source:
    if not path.is_file():  # a folder, or a pipe that has been read to its end
        return _Source(label, path.name)
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return _Source(label, path.name, path.stat().st_size, digest)
