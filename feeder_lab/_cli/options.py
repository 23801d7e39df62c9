"""Options that several of the lab's commands share, and what they select."""

from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from feeder_lab._feeders import demo_feeder
from feeder_lab._inverter_models import INVERTER_MODELS, Behaviour
from feeder_lab._scenario import ReplayScenario, Scenario, SyntheticScenario
from feeder_lab._sunspec.devices import ControlModel
from kernelvar._backtest import GroundTruth, conditions_named, resolve_time
from kernelvar._cli import warn
from kernelvar._feeder import Feeder, Inverter
from kernelvar._grid import add_inverters
from kernelvar._importers import import_model
from kernelvar._readings import ReadOptions, read_readings
from shared._errors import InputError

LabConditions = Literal["exact", "field", "sparse"]
DEFAULT_CONDITIONS: LabConditions = "field"
CONDITIONS_HELP = (
    "exact: the feeder as its file has it. field: a moving supply, wrong impedances and sensor "
    "errors. sparse: field, with day-old meters."
)

_DEFAULT_PV_SHARE = 0.5
_MODEL_HELP = "A feeder file, or a model that can be imported."


def option(name: str, text: str, metavar: str | None = None, **more: Any) -> Any:
    """An option that KERNELVAR_LAB_<NAME> sets too."""
    variable = f"KERNELVAR_LAB_{name.upper().replace('-', '_')}"
    return typer.Option(
        f"--{name}", help=text, metavar=metavar, envvar=variable, show_envvar=False, **more
    )


FeederArgument = Annotated[
    Path | None,
    typer.Argument(metavar="[FEEDER]", help=f"{_MODEL_HELP} By default the demo's IEEE 13."),
]
FeederOption = Annotated[
    Path | None, option("feeder", f"{_MODEL_HELP} By default IEEE 13.", "FILE")
]
ReadingsOption = Annotated[
    Path | None, option("readings", "Replay these readings instead of synthetic ones.", "FILE")
]
StartOption = Annotated[
    str | None, option("from", "Where in the profiles to start; by default a late morning.", "TIME")
]
ConditionsOption = Annotated[LabConditions, option("conditions", CONDITIONS_HELP)]
SeedOption = Annotated[
    int, option("seed", "Of the synthetic profiles and the errors of the conditions.", "N", min=0)
]
PvShareOption = Annotated[
    float | None,
    option(
        "pv-share",
        "Add PV, as large as the site's load, until this share of the sites has it. "
        f"A model without inverters gets {_DEFAULT_PV_SHARE}.",
        "SHARE",
    ),
]
ControlOption = Annotated[ControlModel, option("sunspec", "The model that takes setpoints.")]
IntegersFlag = Annotated[
    bool, option("integers", "Inverters measure in scaled integers (103, 701), not floats (113).")
]
BehaviourOption = Annotated[
    Behaviour, option("inverter-model", "Ideal, or IEEE 1547 behaviour by EPRI's OpenDER.")
]
SetpointsOption = Annotated[
    Path | None, option("setpoints", "Write every scored setpoint.", "FILE.csv")
]


def choose_feeder(
    path: Path | None,
    pv_share: float | None,
    seed: int,
    readings_path: Path | None = None,
    behaviour: Behaviour = Behaviour.IDEAL,
) -> Feeder:
    """The feeder with inverters, whose limits are those of the simulated devices."""
    if readings_path is not None and path is None:
        raise InputError("--readings needs the feeder that they were measured on")
    if readings_path is not None and pv_share is not None:
        raise InputError("--pv-share is for synthetic profiles; leave it or --readings out")
    model = choose_model(path)
    if not model.inverters and readings_path is not None:
        raise InputError(f"{path} has no inverters; give one to each site that has PV")
    feeder = with_pv(model, pv_share, seed)
    if behaviour is Behaviour.IDEAL:
        return feeder
    sites = [
        site
        if site.inverter is None
        else site.model_copy(update={"inverter": _as_built(site.inverter, behaviour)})
        for site in feeder.sites
    ]
    return feeder.model_copy(update={"sites": tuple(sites)})


def require_agents(feeder: Feeder) -> None:
    if not feeder.agents:
        raise InputError(
            f"no inverter of feeder {feeder.name!r} has an agent, so there is none to run; "
            "`kernelvar-lab serve` simulates the feeder alone"
        )


def choose_model(path: Path | None) -> Feeder:
    if path is None:
        return demo_feeder()
    imported = import_model(path)
    warn(imported.notes)
    return imported.feeder


def with_pv(model: Feeder, share: float | None, seed: int) -> Feeder:
    if share is None and model.inverters:
        return model
    if share is not None and not 0 < share <= 1:
        raise InputError(f"--pv-share must be above 0 and at most 1, not {share:g}")
    feeder = add_inverters(model, share or _DEFAULT_PV_SHARE, seed=seed)
    had, has = len(model.inverters), len(feeder.inverters)
    if not has:
        raise InputError(f"feeder {model.name!r} has no site with load, by which to size PV")
    warn([f"{has} of {len(feeder.sites)} sites have PV; {has - had} were given it"])
    return feeder


def _as_built(inverter: Inverter, behaviour: Behaviour) -> Inverter:
    return inverter.model_copy(update=INVERTER_MODELS[behaviour](inverter).limits.model_dump())


def choose_scenario(
    feeder: Feeder,
    readings_path: Path | None,
    read_options: ReadOptions,
    conditions: LabConditions,
    seed: int,
) -> Scenario:
    ground_truth = GroundTruth(feeder, conditions_named(conditions), seed)
    if readings_path is None:
        return SyntheticScenario(ground_truth)
    readings = read_readings(readings_path, feeder, read_options)
    warn(readings.notes)
    return ReplayScenario(ground_truth, readings)


def choose_start(feeder: Feeder, scenario: Scenario, text: str | None) -> datetime:
    start = scenario.default_start() if text is None else resolve_time(text, feeder)
    if start.second or start.microsecond:
        raise InputError(f"--from must be a whole minute, not {text}")
    if isinstance(scenario, ReplayScenario):
        scenario.check_covers(start)
    return start


def check_speed(speed: float | None) -> None:
    if speed is not None and not 0.01 <= speed <= 1e9:
        raise InputError(f"--speed must be from 0.01 to 1e9, not {speed:g}")
