"""Measurements from the inverter models."""

from dataclasses import dataclass, replace
from statistics import fmean

from inverter_agent._drivers.interface import DeviceError, Measurement
from inverter_agent._drivers.modbus.link import RefusedError
from inverter_agent._drivers.sunspec.discovery import Chain
from inverter_agent._drivers.sunspec.model import Block
from inverter_agent._drivers.sunspec.points import FLOAT_INVERTER_MODELS, INVERTER_MODELS
from inverter_agent._drivers.sunspec.ratings import kilo
from inverter_agent._drivers.sunspec.voltage import Volts, raw_volts

ASLEEP = "asleep"
OFF_GRID = "off the grid"

# Numbered as in models 101-113. Standby is not here: it is where inverters give vars at night.
_IDLE_STATES = {1: "off", 2: ASLEEP, 3: "starting", 6: "shutting down", 7: "in fault"}
_PLAUSIBLE_V = (1e-3, 1e5)  # a float whose words are swapped has a random exponent
_PLAUSIBLE_RATINGS = 3.0
_AGREEMENT = 0.2  # of the rating, and of the voltage


@dataclass(frozen=True)
class Sample:
    """What one model says."""

    model_id: int
    measured: Measurement
    volts: Volts
    is_garbled: bool = False
    disagreement: str | None = None


def read_inverter(inverter: Chain, kva: float | None) -> Sample:
    """From the first model that holds values, unless another shows it to be wrong."""
    samples = []
    refusal = DeviceError(f"{inverter.unit} has no inverter model (101-103, 111-113 or 701)")
    for model in filter(None, map(inverter.find, INVERTER_MODELS)):
        try:
            samples.append(_sample(model.id, model.read()))
        except RefusedError as error:
            if error.is_busy:
                raise
            refusal = error
    if not samples:
        raise refusal
    filled = [each for each in samples if each.measured.pv_kw is not None] or samples[:1]
    chosen = filled[0]
    if not all(_is_plausible(each, kva) and _agree(chosen, each, kva) for each in filled):
        chosen = _most_plausible(filled, kva)
    if any(each.measured.idle == OFF_GRID for each in samples):
        return replace(chosen, measured=replace(chosen.measured, idle=OFF_GRID))
    return chosen


def _sample(model_id: int, block: Block) -> Sample:
    volts, watts, idle = Volts.of(block), block.value("W"), _idle_state(block)
    if not volts.phases and watts is None:
        return Sample(model_id, Measurement(idle=idle or ASLEEP), volts)
    if not volts.phases and watts == 0 and 0 in raw_volts(block):  # some send zeros when busy
        return Sample(model_id, Measurement(idle=idle), volts)
    measured = Measurement(
        pv_kw=kilo(watts),
        q_kvar=kilo(block.value("Var" if "Var" in block.points else "VAr")),
        voltage_v=volts.mean,
        idle=idle,
    )
    least, most = _PLAUSIBLE_V
    is_garbled = any(raw and not least <= raw <= most for raw in raw_volts(block))
    return Sample(model_id, measured, volts, is_garbled)


def _most_plausible(samples: list[Sample], kva: float | None) -> Sample:
    """Between plausible ones, an integer has no word order to get wrong, and zero is suspect."""
    best = min(
        samples,
        key=lambda each: (
            not _is_plausible(each, kva),
            not each.measured.pv_kw,
            each.model_id in FLOAT_INVERTER_MODELS,
        ),
    )
    models = " and ".join(str(each.model_id) for each in samples)
    if not _is_plausible(best, kva):
        blank = Sample(best.model_id, Measurement(idle=best.measured.idle), Volts([], [], []))
        return replace(blank, disagreement=f"absurd values in model {models}")
    return replace(best, disagreement=f"models {models} disagree, so {best.model_id} is used")


def _is_plausible(sample: Sample, kva: float | None) -> bool:
    is_too_large = kva and abs(sample.measured.pv_kw or 0.0) > _PLAUSIBLE_RATINGS * kva
    return not (sample.is_garbled or is_too_large)


def _agree(one: Sample, other: Sample, kva: float | None) -> bool:
    kw = (one.measured.pv_kw or 0.0, other.measured.pv_kw or 0.0)
    volts = [fmean(each.volts.to_neutral) for each in (one, other) if each.volts.to_neutral]
    return abs(kw[0] - kw[1]) <= _AGREEMENT * (kva or max(1.0, *kw)) and (
        not volts or max(volts) - min(volts) <= _AGREEMENT * max(volts)
    )


def _idle_state(block: Block) -> str | None:
    if "InvSt" not in block.points:
        return _IDLE_STATES.get(int(block.raw("St") or 0))
    state = block.raw("InvSt")
    if state is not None and (idle := _IDLE_STATES.get(int(state) + 1)):
        return idle
    if state is None and block.raw("St") == 0:
        return "off"
    return OFF_GRID if block.raw("ConnSt") == 0 else None
