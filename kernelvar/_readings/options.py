"""How to read a file, where the file itself does not say."""

from collections.abc import Mapping
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

Format = Literal[
    "table", "json", "nem12", "green-button", "pecan-street", "shelly", "sma", "egauge"
]


class ReadOptions(BaseModel):
    """None is needed for a clean file. A refusal names the option that settles it."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    format: Format | None = Field(None, description="The kind of file, if it is not recognised.")
    encoding: str | None = Field(None, description="A code page, such as cp1252 or shift_jis.")
    delimiter: str | None = Field(None, description="What parts the columns: a character, or tab.")
    decimal: Literal["point", "comma"] | None = Field(None, description="The decimal mark.")
    missing: list[str] = Field(
        [], description="Text that means no value, such as NaN or -9999. May be repeated."
    )
    sheet: str | None = Field(None, description="The sheet of a workbook by name, or * for all.")
    timezone: str | None = Field(
        None, description="The zone of times without an offset. Default: the feeder's."
    )
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(
        None, description="The order of day, month and year in dates such as 01/02/2026."
    )
    repeated_hour: Literal["in-order", "first", "second", "skip"] | None = Field(
        None, description="How to take the local hour that occurs twice when clocks go back."
    )
    skipped_hour: Literal["shift", "skip"] | None = Field(
        None,
        description="What to do with a local time that clocks skip: shift takes 02:00 as 03:00.",
    )
    site: str | None = Field(None, description="The site or meter of a file that holds just one.")
    column: list[str] = Field(
        [],
        description=(
            "HEADER=QUANTITY:UNIT, such as Usage=load:Wh, U1=voltage:V or Total=pv:kWh:counter; "
            "or HEADER=time, date, end, site, line, bus, quantity, value, unit "
            "or ignore. May be repeated."
        ),
    )
    values: str | None = Field(
        None, description="QUANTITY:UNIT of a table with one column for each site, such as load:kW."
    )
    interval: str | None = Field(
        None, description="How long each value is the mean or the energy of, such as 15min."
    )
    stamp: Literal["start", "end"] | None = Field(
        None, description="Whether a time marks the start (the default) or the end of its interval."
    )
    unknown_sites: Literal["refuse", "skip"] | None = Field(
        None, description="What to do with meters that the feeder lacks. Default: refuse."
    )
    holes: Literal["gap", "zero"] | None = Field(
        None,
        description="What it means if only some of a site's channels have a value. Default: gap.",
    )
    large_loss: Literal["refuse", "accept"] | None = Field(
        None, description="What to do if most of a file cannot be used. Default: refuse."
    )
    nominal_voltage: list[str] = Field(
        [],
        description=(
            "VOLTS of the meters that are not at their bus's voltage in the feeder, such as 240; "
            "or ID=VOLTS for one site, meter or bus. May be repeated."
        ),
    )

    @field_validator("nominal_voltage", mode="before")
    @classmethod
    def _as_texts(cls, given: object) -> object:
        if isinstance(given, Mapping):
            return [f"{name}={volts}" for name, volts in given.items()]
        return [str(each) for each in (given if isinstance(given, list | tuple) else [given])]
