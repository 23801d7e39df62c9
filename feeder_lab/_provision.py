"""Setting an operator up for a lab's feeder, and handing out secrets as files."""

import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

from feeder_lab._errors import LabError
from feeder_lab._lab import Lab
from feeder_lab._meters import reported_history
from feeder_lab._operator_client import OperatorClient, Row
from feeder_lab._scenario import DESIGN_PERIOD, MINUTE, floor_time
from kernelvar._feeder import Feeder
from shared._files import write_atomically
from shared._messages import LIVE_MARK, SIMULATED_MARK


def plain_names(names: Iterable[str]) -> dict[str, str]:
    """For each name a distinct one that suits a file, a URL, a host and a compose service."""
    plain: dict[str, str] = {}
    taken: set[str] = set()
    for name in names:
        stem = re.sub(r"[^a-z0-9]+", "-", name.lower())[:40].strip("-") or "unnamed"
        candidate, number = stem, 1
        while candidate in taken:
            number += 1
            candidate = f"{stem}-{number}"
        taken.add(candidate)
        plain[name] = candidate
    return plain


def feeder_id(name: str) -> str:
    """A feeder's name in the operator's routes."""
    return (
        name if re.fullmatch(r"[A-Za-z0-9][\w.-]{0,63}", name, re.A) else plain_names([name])[name]
    )


def write_secret(path: Path, secret: str, mode: int = 0o600) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, f"{secret}\n", mode=mode)


def register_feeder(admin: OperatorClient, feeder: Feeder, *, live: bool = False) -> None:
    """Mark the feeder as the lab's, and never write over one that may be real.

    With `live`, its agents are asked to report at every tick.
    """
    present = admin.feeder_description()
    if present is not None and not present.startswith(SIMULATED_MARK):
        raise LabError(
            f"the operator already has a feeder {admin.feeder_id!r} that no lab made, and "
            "simulated readings would replace its own; choose another name with --name"
        )
    marks = f"{SIMULATED_MARK} {LIVE_MARK}" if live else SIMULATED_MARK
    description = f"{marks} {feeder.description}".strip()[:1000]
    admin.put_feeder(feeder.model_copy(update={"description": description}))


def issue_agent_tokens(
    admin: OperatorClient, sites: Iterable[str], folder: Path
) -> dict[str, Path]:
    """Each token is alone in a subfolder. One that still works is kept."""
    paths = {site: folder / name / "token" for site, name in plain_names(sites).items()}
    for site, path in paths.items():
        kept = path.read_text("ascii", errors="ignore").strip() if path.exists() else ""
        if not (kept and admin.accepts_agent(site, kept)):
            write_secret(path, admin.issue_token("agent", site))
    return paths


def load_history(admin: OperatorClient, lab: Lab) -> None:
    history, newest = reported_history(lab.scenario, lab.start), admin.newest_reading()
    # An earlier run was under control, and voltages without control must not replace its own.
    if newest is not None and (held_until := newest - lab.shift) < lab.start + MINUTE:
        history = history.between(floor_time(held_until, MINUTE) + MINUTE)
    simulated = history.telemetry["site"].isin(list(lab.feeder.agents.keys() - lab.outside.keys()))
    admin.post_history(replace(history, telemetry=history.telemetry[simulated]), lab.shift)


def design_first_rules(admin: OperatorClient, lab: Lab, check: Callable[[], None]) -> Row:
    """Load the scenario's history, and have the design made that a backtest would start with."""
    load_history(admin, lab)
    return admin.design(floor_time(lab.start, DESIGN_PERIOD) + lab.shift, check)
