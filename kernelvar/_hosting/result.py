"""A finished search for hosting capacities."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from itertools import pairwise
from typing import Any

from kernelvar._backtest import BacktestRecord, Hours
from kernelvar._feeder import Feeder
from kernelvar._hosting.search import Capacity
from kernelvar._hosting.trial import Trial

SCOPE = (
    "Only voltage is judged, not the thermal limits of lines and transformers, nor protection. "
    "These may set a lower limit"
)
_FROM_BACKTEST = (
    *("feeder", "from", "to", "scored_minutes", "voltage_weight", "voltage_band_pu"),
    *("conditions", "seed", "supply"),
)
_NOTABLE_RISE_PERCENT = 0.1


@dataclass(frozen=True, eq=False)
class Hosting:
    feeder: Feeder
    peak_kw: float  # today's: the highest output of all PV together in the readings
    peak_load_kw: float
    share_percent: float
    hours: Hours | str
    without_pv: BacktestRecord  # which has the times and the conditions of every trial
    capacities: Mapping[str, Capacity]
    input_notes: tuple[str, ...]

    @property
    def kva(self) -> float:
        return sum(inverter.kva for inverter in self.feeder.inverters.values())

    @property
    def notes(self) -> list[str]:
        notes = list(self.input_notes)
        if not (bare := next(iter(self.capacities.values())).trials[0]).holds:
            notes.append(
                f"with no PV at all the band is left for {bare.outside_percent:.2f} % of the time "
                f"({bare.cause}); to judge the PV alone, widen that side of --voltage-band"
            )
        for name, found in self.capacities.items():
            notes += [f"{name}: {note}" for note in _search_notes(found)]
            for trial in filter(
                None, (found.held, found.exceeded) if found.held else [found.today]
            ):
                notes += [f"{name} at {trial.factor:g} times: {note}" for note in trial.notes]
        return notes

    def summary(self) -> dict[str, Any]:
        """The capacities, every trial and the settings as plain JSON values."""
        settings, hours = self.without_pv.summary(), self.hours
        if not isinstance(hours, str):
            hours = "-".join(f"{int(hour)}:{round(hour % 1 * 60):02}" for hour in hours)
        return {name: settings[name] for name in _FROM_BACKTEST} | {
            "hours": hours,
            "share_percent": self.share_percent,
            "scope": SCOPE,
            "pv_kw": self.peak_kw,
            "inverter_kva": self.kva,
            "load_kw": self.peak_load_kw,
            "controllers": {
                name: {
                    "capacity": self._described(found.held),
                    "exceeded": self._described(found.exceeded),
                    "today": self._described(found.today),
                    "trials": [self._described(trial) for trial in found.by_size],
                }
                for name, found in self.capacities.items()
            },
            "notes": self.notes,
        }

    def _described(self, trial: Trial | None) -> dict[str, Any] | None:
        if trial is None:
            return None
        sizes = {"pv_kw": trial.factor * self.peak_kw, "inverter_kva": trial.factor * self.kva}
        return {"factor": trial.factor, **sizes, "holds": trial.holds} | asdict(trial)


def _search_notes(found: Capacity) -> list[str]:
    notes, held, trials = [], found.held, found.by_size
    if held and (smaller := [t for t in trials if t.factor < held.factor and not t.holds]):
        sizes = ", ".join(f"{trial.factor:g}" for trial in smaller)
        notes.append(f"not every size below the capacity holds: it fails at {sizes} times")
    shares = [(t.factor, t.outside_percent) for t in trials[1:] if t.outside_percent is not None]
    for (factor, share), (larger, its_share) in pairwise(shares):
        if share > its_share + _NOTABLE_RISE_PERCENT:
            notes.append(
                f"the time outside does not rise steadily with the size ({share:.2f} % at "
                f"{factor:g} times, {its_share:.2f} % at {larger:g}), so sizes that were not "
                "tried may hold or fail"
            )
            break
    return notes
