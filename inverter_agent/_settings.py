"""The agent's settings. Each is a KERNELVAR_* variable and a command-line option."""

import hashlib
import os
import zlib
from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar
from urllib.parse import parse_qsl, quote, urlsplit

from pydantic import Field, SecretStr, ValidationError, field_validator, model_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from inverter_agent._drivers import DriverConfig, Record
from shared._clock import Clock
from shared._control_law import TickSettings
from shared._errors import InputError
from shared._messages import QUIET_S

Inverted = Literal["setpoint", "vars", "meter-kw", "meter-kvar"]


class _Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="KERNELVAR_",
        env_ignore_empty=True,
        frozen=True,
        allow_inf_nan=False,
        hide_input_in_errors=True,
    )


def state_folder() -> Path:
    state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")  # noqa: PTH111
    return Path(state, "kernelvar")


class DeviceSettings(_Settings):
    """How to reach the inverter and its meter."""

    device: str = Field(
        min_length=1, description="HOST:PORT, or a serial port such as /dev/ttyUSB0?baud=9600."
    )
    site: str = Field("", description="The site's id, if the map's keys hold {site}.")
    driver: str = Field(
        "sunspec",
        description="sunspec, modbus, helics, solaredge, huawei-sun2000, or an installed driver.",
    )
    unit: int | None = Field(
        None, ge=0, le=255, description="The inverter's Modbus unit id. Default: 1."
    )
    meter: str | None = Field(None, description="The site meter's address, if it has its own.")
    meter_unit: int | None = Field(None, ge=0, le=255, description="The meter's Modbus unit id.")
    meter_number: int | None = Field(
        None, ge=1, description="Which of several meters in one SunSpec map. Default: 1."
    )
    meter_kind: Literal["net", "load"] = Field(
        "net", description="net if the inverter is behind the meter, else load."
    )
    map_file: Path | None = Field(None, description="The map of the modbus or helics driver.")
    driver_options: Annotated[dict[str, str], NoDecode] = Field(
        {}, description="For an installed driver, as name=value&name=value."
    )
    invert: Annotated[frozenset[Inverted], NoDecode] = Field(
        frozenset(), description="Signs to reverse: any of setpoint,vars,meter-kw,meter-kvar."
    )
    rating_kva: float | None = Field(
        None, gt=0, description="The inverter's rating, if it gives none or should be held lower."
    )
    nominal_voltage_v: float | None = Field(
        None, gt=0, description="One per unit, in place of the device's own figure."
    )
    commissioned: bool = Field(
        False, description="`commission` has proven the signs that a maker's map leaves open."
    )
    device_timeout_s: float = Field(3.0, gt=0, le=600, description="For each device request.")
    period_s: float = Field(
        TickSettings.period_s, ge=0.01, le=3600, description="Seconds between ticks."
    )
    revert_s: int | None = Field(
        None, gt=0, lt=0xFFFF, description="The device's reversion timer. Default: four periods."
    )
    cache_file: Path | None = Field(
        None, description="Keeps the rule. Default: ~/.local/state/kernelvar/FEEDER/SITE.json."
    )
    record_file: Path | None = Field(
        None,
        description="Keeps the inverter's settings as found. Default: beside a given cache file, "
        "else in ~/.local/state/kernelvar.",
    )

    @field_validator("invert", mode="before")
    @classmethod
    def _split_list(cls, value: object) -> object:
        return value.lower().replace(",", " ").split() if isinstance(value, str) else value

    @field_validator("driver_options", mode="before")
    @classmethod
    def _split_options(cls, value: object) -> object:
        return dict(parse_qsl(value, strict_parsing=True)) if isinstance(value, str) else value

    @model_validator(mode="after")
    def _check_timer(self) -> Self:
        if self.revert_s is not None and self.revert_s < 2 * self.period_s:
            raise ValueError("the reversion timer (revert_s) must last at least two periods")
        return self

    @property
    def record_path(self) -> Path:
        """By default named for the device, which `run` and `commission` both know."""
        if self.record_file is not None:
            return self.record_file
        if self.cache_file is not None:
            return self.cache_file.with_name(f"{self.cache_file.name}.found")
        names: list[object] = [self.device, 1 if self.unit is None else self.unit]
        if self.driver != "sunspec":  # a rig may have many inverters at one address
            names += [self.driver, str(self.map_file), self.driver == "helics" and self.site]
        return state_folder() / f"{hashlib.sha256(repr(names).encode()).hexdigest()[:16]}.found"

    def driver_config(self, clock: Clock, record: Record | None = None) -> DriverConfig:
        return DriverConfig(
            device=self.device,
            unit=self.unit,
            meter=self.meter,
            meter_unit=self.meter_unit,
            meter_number=self.meter_number,
            meter_kind=self.meter_kind,
            map_file=self.map_file,
            nominal_voltage_v=self.nominal_voltage_v,
            rating_kva=self.rating_kva,
            commissioned=self.commissioned,
            site=self.site,
            timeout_s=self.device_timeout_s,
            period_s=self.period_s,
            revert_s=self.revert_s or max(20, round(4 * self.period_s)),
            options=self.driver_options,
            clock=clock,
            record=record or Record(),
        )


class IdentitySettings(_Settings):
    """Which agent this is: all that a health check needs."""

    feeder: str = Field(min_length=1, description="The feeder's name at the operator.")
    site: str = Field(min_length=1, description="The id of the inverter's site.")
    status_file: Path | None = Field(
        None, description="Written each tick for `health`. Default: in the temporary folder."
    )


class AgentSettings(IdentitySettings, DeviceSettings):
    """Everything that `kernelvar-agent run` takes."""

    operator_url: str = Field(description="Such as https://operator.example:8000.")
    token: SecretStr | None = Field(None, description="This inverter's agent token.")
    token_file: Path | None = Field(
        None, description="Holds the agent token. Or set KERNELVAR_TOKEN."
    )
    ca_file: Path | None = Field(None, description="Certificates to trust for the operator.")
    operator_timeout_s: float = Field(5.0, gt=0, le=600, description="For each operator request.")
    phase_s: float | None = Field(
        None, ge=0, description="Where in the period ticks fall. Default: spread by site."
    )
    lead_s: float | None = Field(
        None, gt=0, description="How long before a tick to fetch inputs. Default: 2 at most."
    )
    max_signal_age_s: float = Field(120.0, gt=0, description="Older remote inputs are stale.")
    fallback: Literal["volt-var", "zero"] = Field(
        TickSettings.fallback, description="What to do without a rule: volt-var or zero."
    )
    ramp_percent_per_s: float = Field(
        TickSettings.ramp_percent_per_s,
        ge=0,
        description="Ramp limit, in percent of the kVA rating a second. 0: none.",
    )
    deadband_percent: float = Field(
        TickSettings.deadband_percent,
        ge=0,
        le=100,
        description="Smaller moves, in percent of the rating, are not written.",
    )
    shadow: bool = Field(False, description="Compute and report, but write nothing.")
    post_readings: bool = Field(False, description="Send this site's readings to the operator.")
    telemetry_buffer: int = Field(
        2880, ge=1, description="Ticks to keep while the operator is away."
    )
    batch_s: float = Field(
        QUIET_S,
        ge=0,
        le=QUIET_S,
        description="The longest that telemetry waits. 0: ask and report at every tick.",
    )
    clock: str | None = Field(None, description="HOST:PORT of the lab's simulated clock.")

    @field_validator("operator_url")
    @classmethod
    def _check_url(cls, value: str) -> str:
        value = value.strip()
        try:
            parts = urlsplit(value)
            usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            usable = False
        if not usable or not value.isprintable():
            raise ValueError("must look like https://HOST:PORT")
        if parts.username is not None or parts.query or parts.fragment:
            raise ValueError("must hold no credentials and no query; the token has its own setting")
        return value.rstrip("/")

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if (self.token is None) == (self.token_file is None):
            raise ValueError("set either KERNELVAR_TOKEN or KERNELVAR_TOKEN_FILE (--token-file)")
        if self.lead_s is not None and self.lead_s >= self.period_s / 2:
            raise ValueError("the lead (lead_s) must be under half the period")
        return self

    @property
    def cache_path(self) -> Path:
        feeder, site = quote(self.feeder, safe=""), quote(self.site, safe="")
        return self.cache_file or state_folder() / feeder / f"{site}.json"

    @property
    def tick_settings(self) -> TickSettings:
        return TickSettings(
            **{each.name: getattr(self, each.name) for each in fields(TickSettings)}
        )

    @property
    def tick_phase_s(self) -> float:
        """Spread by default, so that a utility's agents do not all call at once."""
        if self.phase_s is not None:
            return self.phase_s % self.period_s
        return self.site_hash / 2**32 * self.period_s

    @property
    def site_hash(self) -> int:
        return zlib.crc32(f"{self.feeder}/{self.site}".encode())

    @property
    def fetch_lead_s(self) -> float:
        return self.lead_s or min(2.0, self.period_s / 5)


SettingsT = TypeVar("SettingsT", bound=_Settings)


def load_settings(kind: type[SettingsT], given: dict[str, Any]) -> SettingsT:
    """Settings from `given` and the environment, or an error that names each variable at fault."""
    try:
        return kind(**given)
    except ValidationError as error:
        problems = []
        for fault in error.errors():
            message = fault["msg"].removeprefix("Value error, ")
            if fault["loc"]:
                name = str(fault["loc"][0])
                message = "not set" if fault["type"] == "missing" else message
                message = f"KERNELVAR_{name.upper()} (--{name.replace('_', '-')}): {message}"
            problems.append(message)
        raise InputError("The settings cannot be used", problems) from None
