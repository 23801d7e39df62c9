"""A backtest as one HTML file that needs nothing else."""

import hashlib
from collections.abc import Mapping, Sequence
from datetime import datetime
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from kernelvar._backtest import BacktestRecord
from kernelvar._report import figures
from kernelvar._report.assets import shared_files, template_environment
from kernelvar._report.controllers import describe
from kernelvar._report.traffic import POLL_S, hourly_traffic
from kernelvar._report.verdict import judge
from kernelvar._report.wording import (
    MOVE_MEANING,
    describe_calibrations,
    describe_conditions,
    describe_fleet,
    describe_gap,
    describe_supply,
)
from shared._files import write_atomically
from shared._messages import QUIET_S

Sources = Mapping[str, str | PathLike[str] | None]


class _Source(NamedTuple):
    label: str
    name: str
    size_bytes: int | None = None
    sha256: str | None = None


def write_report(
    result: BacktestRecord,
    sweep: Sequence[BacktestRecord],
    path: str | PathLike[str],
    *,
    sources: Sources,
) -> None:
    """Write the report. `sweep` holds the same backtest at other voltage weights, or nothing."""
    summary = result.summary()
    band = result.feeder.objective.voltage_band_pu
    verdict = judge(result.scores, band, summary["scored_minutes"], summary["why_no_gap"])
    sweep = sorted(sweep, key=lambda run: run.feeder.objective.voltage_weight)
    write_page(
        "report.html",
        path,
        sources,
        feeder=result.feeder,
        scores=result.scores,
        summary=summary,
        coverage=result.snapshots.coverage,
        verdict=verdict,
        conditions=describe_conditions(result),
        supply=describe_supply(result),
        gap_meaning=describe_gap(result),
        move_meaning=MOVE_MEANING,
        calibrations=describe_calibrations(result),
        gaps=figures.gap_figure(result),
        smallest_gap=figures.SMALLEST_GAP_PERCENT,
        envelopes=figures.envelope_figure(result, [verdict.subject, *verdict.baselines]),
        sweep=sweep,
        trade_off=figures.trade_off_figure(sweep) if sweep else None,
        traffic=hourly_traffic(result),
        poll_s=POLL_S,
        quiet_s=QUIET_S,
    )


def write_page(template: str, path: str | PathLike[str], sources: Sources, **values: Any) -> None:
    """Write a template that extends `page.html`. Among the `values` are `feeder` and `summary`.

    `sources` gives the files that were read, by label. The page names and fingerprints them, and
    leaves their folders out, since it is made to be passed on.
    """
    page = (
        template_environment()
        .get_template(template)
        .render(
            **values,
            start=datetime.fromisoformat(values["summary"]["from"]),
            end=datetime.fromisoformat(values["summary"]["to"]),
            describe=describe,
            fleet=describe_fleet(values["feeder"]),
            sources=[_source(label, Path(file)) for label, file in sources.items() if file],
            version=version("kernelvar"),
            files={name: file.read_text("utf-8") for name, file in shared_files().items()},
        )
    )
    write_atomically(path, page)


def _source(label: str, path: Path) -> _Source:
    if not path.is_file():  # a folder, or a pipe that has been read to its end
        return _Source(label, path.name)
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return _Source(label, path.name, path.stat().st_size, digest)
