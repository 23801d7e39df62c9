"""The same feeder with other impedances."""

from collections.abc import Mapping
from math import inf

from pydantic import BaseModel

from kernelvar._errors import FeederError
from kernelvar._feeder import Branch, Feeder, Line, Matrix, Transformer
from shared._wording import some


def scaled_impedances(
    feeder: Feeder, r_factors: Mapping[str, float], x_factors: Mapping[str, float]
) -> Feeder:
    """Multiply series resistances and reactances, by line or transformer id. Others stay."""
    network = feeder.network
    parts: tuple[Line | Branch | Transformer, ...] = feeder.lines
    if network:
        parts = (*network.lines, *network.transformers)
    named = {*r_factors, *x_factors}
    if unknown := named - {part.id for part in parts}:
        raise FeederError(f"feeder {feeder.name!r} has no line {some(sorted(unknown))}")
    if not all(0 < factor < inf for factor in (*r_factors.values(), *x_factors.values())):
        raise FeederError("a factor on an impedance must be a positive number")

    def scaled(part: Line | Branch | Transformer) -> BaseModel:
        r, x = float(r_factors.get(part.id, 1)), float(x_factors.get(part.id, 1))
        return _scaled(part, r, x) if part.id in named else part

    changes: dict[str, object] = {"lines": tuple(map(scaled, feeder.lines))}
    if network:
        lines, units = tuple(map(scaled, network.lines)), tuple(map(scaled, network.transformers))
        changes["network"] = network.model_copy(update={"lines": lines, "transformers": units})
    # Positive factors keep a feeder valid, and validating a large one takes seconds.
    return BaseModel.model_copy(feeder, update=changes)


def _scaled(part: Line | Branch | Transformer, r: float, x: float) -> BaseModel:
    if isinstance(part, Line):
        return part.model_copy(update={"r_ohm": part.r_ohm * r, "x_ohm": part.x_ohm * x})
    if isinstance(part, Branch):
        return part.model_copy(
            update={"r_ohm": _times(part.r_ohm, r), "x_ohm": _times(part.x_ohm, x)}
        )
    windings = tuple(w.model_copy(update={"r_percent": w.r_percent * r}) for w in part.windings)
    x_percent = tuple(value * x for value in part.x_percent)
    return part.model_copy(update={"windings": windings, "x_percent": x_percent})


def _times(matrix: Matrix, factor: float) -> Matrix:
    return tuple(tuple(value * factor for value in row) for row in matrix)
