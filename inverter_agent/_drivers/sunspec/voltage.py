"""An inverter's voltage, on one base for the whole run."""

import math
from dataclasses import dataclass
from statistics import fmean
from typing import Self

from inverter_agent._drivers.sunspec.model import Block

_PHASES = ("VL1", "VL2", "VL3"), ("PhVphA", "PhVphB", "PhVphC")
_LINES = ("VL1L2", "VL2L3", "VL3L1"), ("PPVphAB", "PPVphBC", "PPVphCA")
_SPLIT_PHASE_V = (200, 202, 220, 230, 240)  # nominals across two opposite legs
_AS_GIVEN_PU = (0.7, 1.2)  # their ratio is under √3, so no other base fits as well
_CONVERTED_PU = (0.85, 1.15)


@dataclass(frozen=True)
class Volts:
    """The live phases of one sample; single-phase devices put zero in the others."""

    to_neutral: list[float]
    between_phases: list[float]
    phases: list[float]  # each on its own, where the device gives more than their mean

    @classmethod
    def of(cls, block: Block) -> Self:
        return cls(
            _live(block, ("LNV",), *_PHASES),
            _live(block, ("LLV",), *_LINES),
            _live(block, *_PHASES, *_LINES, ("LNV",), ("LLV",)),
        )

    @property
    def mean(self) -> float | None:
        return fmean(self.to_neutral or self.between_phases) if self.phases else None


def raw_volts(block: Block) -> list[float]:
    raws = (block.raw(name) for names in (*_PHASES, *_LINES, ("LNV", "LLV")) for name in names)
    return [raw for raw in raws if raw is not None]


@dataclass(frozen=True)
class VoltageBase:
    """SunSpec does not say whether a nominal voltage is to neutral or between phases."""

    volts: float
    to_neutral: bool

    def __str__(self) -> str:
        return f"{self.volts:.4g} V {'to neutral' if self.to_neutral else 'between phases'}"

    @classmethod
    def settle(cls, sample: Volts, nominal_v: float) -> Self | None:
        """The base that the sample fits. None if it fits none beyond doubt."""
        bases = [(cls(nominal_v, side), _AS_GIVEN_PU) for side in (True, False)]
        if not sample.between_phases:
            is_split = len(sample.to_neutral) < 3 and round(nominal_v) in _SPLIT_PHASE_V
            bases.append((cls(nominal_v / (2 if is_split else math.sqrt(3)), True), _CONVERTED_PU))
        elif not sample.to_neutral:
            is_split = len(sample.between_phases) == 1 and round(2 * nominal_v) in _SPLIT_PHASE_V
            bases.append((cls(nominal_v * (2 if is_split else math.sqrt(3)), False), _CONVERTED_PU))
        for base, (least, most) in bases:
            if (per_unit := base.per_unit(sample)) and least <= per_unit[0] <= most:
                return base
        return None

    def per_unit(self, sample: Volts) -> tuple[float, float, float] | None:
        """The mean, the highest phase and the lowest."""
        if not (volts := sample.to_neutral if self.to_neutral else sample.between_phases):
            return None
        mean, phases = fmean(volts) / self.volts, sample.phases
        return mean, mean * max(phases) / fmean(phases), mean * min(phases) / fmean(phases)


def _live(block: Block, *sources: tuple[str, ...]) -> list[float]:
    for names in sources:
        if live := [volts for volts in map(block.value, names) if volts and volts > 0]:
            return live
    return []
