"""Logs as one JSON object a line, on standard error."""

import json
import logging
import logging.config
from datetime import UTC, datetime
from typing import Any

_logger = logging.getLogger("kernelvar.operator")


def log(level: int, event: str, *, exc_info: bool = False, **fields: object) -> None:
    _logger.log(level, event, extra={"fields": fields}, exc_info=exc_info)


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "event": record.getMessage(),
            **getattr(record, "fields", {}),
        }
        if record.exc_info:
            entry["traceback"] = self.formatException(record.exc_info)
        return json.dumps(entry, default=str)


def log_config(level: str) -> dict[str, Any]:
    """For `logging.config.dictConfig`. Libraries speak up only from warnings on."""
    return {
        "version": 1,
        "disable_existing_loggers": False,
        "formatters": {"json": {"()": f"{__name__}.JsonFormatter"}},
        "handlers": {"stderr": {"class": "logging.StreamHandler", "formatter": "json"}},
        "root": {"handlers": ["stderr"], "level": "ERROR" if level == "error" else "WARNING"},
        "loggers": {_logger.name: {"level": level.upper()}},
    }


def configure_logs(level: str) -> None:
    logging.config.dictConfig(log_config(level))
    logging.captureWarnings(True)
