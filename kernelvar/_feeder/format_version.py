"""The oldest format_version that can hold a feeder."""

from collections.abc import Iterator

from pydantic import BaseModel

from kernelvar._feeder.schema import FeederFields

# The fields that version 2 added, by class.
_ADDED = {
    "Feeder": {"voltage_meters"},
    "Site": {"loads"},
    "Inverter": {"agent", "curve", "power_factor", "excitation"},
}
_DESIGN_1 = {"method", "solver", "inputs", "history_days", "max_data_age_minutes", "min_coverage"}
_METHODS_1 = {"rules", "rules-local", "paper-linear", "paper-polynomial", "paper-gaussian"}
_SOLVERS_1 = {"admm", "osqp"}
_INPUTS_1 = {"local", "flows", "all", "pv_kw", "q_max_kvar", "load_kw", "load_kvar", "flow", "site"}


def needed_version(feeder: FeederFields) -> int:
    """1 if release 0.1.0 reads the feeder as it is written, which is without default values."""
    design = feeder.design.model_dump(exclude_defaults=True)
    own_inputs = (name for each in feeder.inverters.values() for name in each.inputs or ())
    is_first = (
        design.keys() <= _DESIGN_1
        and design.get("method", "rules") in _METHODS_1
        and design.get("solver", "admm") in _SOLVERS_1
        and {n.partition(":")[0] for n in (*design.get("inputs", ()), *own_inputs)} <= _INPUTS_1
        and not any(
            getattr(part, name) != type(part).model_fields[name].default
            for part in _parts(feeder)
            for name in _ADDED.get(type(part).__name__, ())
        )
    )
    return 1 if is_first else 2


def _parts(part: BaseModel) -> Iterator[BaseModel]:
    yield part
    for value in vars(part).values():
        if isinstance(value, tuple):
            if value and isinstance(value[0], BaseModel):
                for item in value:
                    yield from _parts(item)
        elif isinstance(value, BaseModel):
            yield from _parts(value)
