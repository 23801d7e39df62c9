"""The operator's settings, from `KERNELVAR_*` variables."""

from datetime import timedelta
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, SecretStr, ValidationError, field_validator, model_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from shared._errors import InputError
from shared._rule import DESIGN_PERIOD_S

_CENTURY_DAYS = 36_500


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="KERNELVAR_", env_ignore_empty=True, frozen=True, allow_inf_nan=False
    )

    database_url: str = Field(default="sqlite:///kernelvar.db", repr=False)
    admin_token: SecretStr | None = None
    admin_token_file: Path | None = None
    host: str = "127.0.0.1"
    port: int = Field(default=8000, ge=0, le=65535)
    processes: int = Field(default=1, ge=1, le=256)
    tls_cert: Path | None = None
    tls_key: Path | None = None
    clock: str | None = None
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    keep_alive_s: int = Field(default=75, ge=1, le=86_400)
    rate_limit_per_s: float = Field(default=200, ge=0)

    design_period_s: int = Field(default=DESIGN_PERIOD_S, ge=1, le=30 * 86_400)
    design_spread: float = Field(default=0.5, ge=0, le=0.9)
    design_timeout_s: float = Field(default=300, gt=0, le=86_400)
    design_workers: int = Field(default=2, ge=0, le=256)
    rule_validity_s: int | None = Field(default=None, ge=1, le=365 * 86_400)
    offline_after_s: float = Field(default=600, gt=0, le=86_400)
    worker_timeout_s: float = Field(default=30, ge=1, le=3600)

    keep_readings_days: float = Field(default=30, gt=0, le=_CENTURY_DAYS)
    keep_telemetry_days: float = Field(default=7, gt=0, le=_CENTURY_DAYS)
    keep_designs_days: float = Field(default=7, gt=0, le=_CENTURY_DAYS)

    @field_validator("log_level", mode="before")
    @classmethod
    def _any_case(cls, level: object) -> object:
        return level.lower() if isinstance(level, str) else level

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.tls_key and not self.tls_cert:
            raise ValueError("KERNELVAR_TLS_KEY needs KERNELVAR_TLS_CERT")
        if self.rule_validity.total_seconds() < 2 * self.design_period_s:
            raise ValueError(
                "KERNELVAR_RULE_VALIDITY_S must be at least twice KERNELVAR_DESIGN_PERIOD_S, "
                "or rules would expire before the next are ready"
            )
        return self

    @property
    def rule_validity(self) -> timedelta:
        return timedelta(seconds=self.rule_validity_s or max(7200, 4 * self.design_period_s))

    def first_token(self) -> str | None:
        """The admin token that the settings give, if any."""
        if self.admin_token is not None:
            token = self.admin_token.get_secret_value().strip()
        elif self.admin_token_file is not None:
            token = self.admin_token_file.read_text("utf-8-sig", errors="replace").strip()
        else:
            return None
        if not (token and token.isascii() and token.isprintable()):
            raise InputError("the admin token must be one line of ASCII characters")
        return token


def load_settings(**options: Any) -> Settings:
    """Settings from the environment, overridden by the options that are not None."""
    try:
        return Settings(**{name: value for name, value in options.items() if value is not None})
    except ValidationError as error:
        problems = [
            f"KERNELVAR_{str(fault['loc'][0]).upper()}: {fault['msg']}"
            if fault["loc"]
            else fault["msg"].removeprefix("Value error, ")
            for fault in error.errors()
        ]
        raise InputError("the settings are not valid", problems) from None
