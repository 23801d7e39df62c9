"""What every part of the feeder file has in common."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

# Bounds far beyond any real feeder, which keep products and inverses of these numbers finite.
Number = Annotated[float, Field(ge=-1e15, le=1e15)]
Positive = Annotated[float, Field(ge=1e-9, le=1e15)]
NonNegative = Annotated[float, Field(ge=0, le=1e15)]
Name = Annotated[str, Field(min_length=1, max_length=200)]


class Part(BaseModel):
    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        validate_by_name=True,
        serialize_by_alias=True,
    )
