"""The register map of the generic Modbus driver."""

from itertools import combinations
from typing import Self

from pydantic import Field, model_validator

from inverter_agent._drivers.maps.locations import (
    Location,
    Quantity,
    Requirement,
    ScaledLocation,
    State,
    UnitId,
    Whole,
)
from inverter_agent._drivers.maps.outputs import (
    Commit,
    Enable,
    HandBackWrite,
    Heartbeat,
    Setpoint,
    SetUpWrite,
)
from inverter_agent._drivers.maps.schema import Measurements, RigMap

LONGEST_READ = 125


class RegisterMap(RigMap):
    unit: UnitId = 1
    first_address: Whole = Field(default=0, ge=0, le=1)
    connect_pause_s: float = Field(default=0.0, ge=0, le=10)
    request_gap_s: float = Field(default=0.0, ge=0, le=10)
    unconfirmed: str | None = Field(default=None, description="What commissioning must prove.")
    measurements: Measurements[Quantity]
    running: State | None = None
    requires: Requirement | None = None
    own_volt_var: list[State] = Field(default=[], description="All hold if it runs a curve.")
    set_up: list[SetUpWrite] = Field(default=[])
    setpoint: Setpoint | None = None
    enable: Enable | None = None
    heartbeat: Heartbeat | None = None
    commit: Commit | None = None
    hand_back: list[HandBackWrite] = Field(default=[])

    def inputs(self) -> dict[str, Location]:
        """What every tick reads."""
        return {**self.measurements.sources(), **_present(running=self.running)}

    @model_validator(mode="after")
    def _check_addresses(self) -> Self:
        outputs = _present(
            setpoint=self.setpoint, enable=self.enable, heartbeat=self.heartbeat, commit=self.commit
        )
        outputs |= {f"set_up.{n}": write for n, write in enumerate(self.set_up)}
        endings = {f"hand_back.{n}": write for n, write in enumerate(self.hand_back)}
        scaled: dict[str, ScaledLocation | None] = {"setpoint": self.setpoint}
        scaled |= self.measurements.sources()
        factors = _present(
            **{f"{name}.scale_factor": x and x.exponent_at for name, x in scaled.items()}
        )
        places = self.inputs() | factors | _present(requires=self.requires) | outputs
        others = endings | {f"own_volt_var.{n}": x for n, x in enumerate(self.own_volt_var)}
        problems = [
            f"{name}: address {place.address} is outside the table, which starts at "
            f"first_address ({self.first_address}) and has 65536 places"
            for name, place in (places | others).items()
            if not 0 <= place.address - self.first_address <= 0x10000 - place.size
        ]
        problems += [
            f"{name}: its scale_factor is too far away to be read in the same request"
            for name, source in self.measurements.sources().items()
            if len(source.extent) > LONGEST_READ
        ]
        for (name, one), (other_name, other) in combinations(places.items(), 2):
            is_alias = (one.address, one.size) == (other.address, other.size)
            is_own_factor = other_name == f"{name}.scale_factor"
            # One register may be read twice, and a setpoint may be read back.
            if self._overlap(one, other) and (name in outputs or is_own_factor or not is_alias):
                problems.append(f"{name} and {other_name} overlap in the {one.table} table")
        if self.setpoint is None and (outputs or endings):
            problems.append(f"there is no setpoint for {', '.join(outputs | endings)}")
        is_share = self.setpoint and self.setpoint.quantity == "share-of-rating"
        if is_share and not (self.limits or self.measurements.rating_kva):
            problems.append("a share-of-rating needs limits or measurements.rating_kva")
        if problems:
            raise ValueError("; ".join(problems))
        return self

    def _overlap(self, one: Location, other: Location) -> bool:
        units = {self.unit if place.unit is None else place.unit for place in (one, other)}
        ends = min(one.address + one.size, other.address + other.size)
        return (
            len(units) == 1 and one.table == other.table and max(one.address, other.address) < ends
        )


def _present(**places: Location | None) -> dict[str, Location]:
    return {name: place for name, place in places.items() if place is not None}
