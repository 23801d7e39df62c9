"""What the agent's commands have in common: options made from settings, and reports."""

import inspect
import json
from collections.abc import Callable, Collection, Mapping
from typing import Annotated, Any

import typer
from pydantic_settings import BaseSettings

Command = Callable[..., None]
JsonFlag = Annotated[bool, typer.Option("--json", help="Print only JSON on standard output.")]
DeviceArgument = Annotated[
    str | None,
    typer.Argument(
        metavar="HOST:PORT",
        help="Or a serial port such as /dev/ttyUSB0?baud=9600. Default: KERNELVAR_DEVICE.",
    ),
]


def with_options(kind: type[BaseSettings], omit: Collection[str]) -> Callable[[Command], Command]:
    """Give a command an option for each setting; they arrive in its `**options`."""

    def decorate(command: Command) -> Command:
        parameters = list(inspect.signature(command).parameters.values())[:-1]
        fields = sorted(kind.model_fields.items(), key=lambda item: not item[1].is_required())
        for name, field in fields:
            if name in omit:
                continue
            is_flag = field.annotation is bool
            notes = [f"KERNELVAR_{name.upper()}"]
            if field.is_required():
                notes.append("required")
            elif field.default:
                notes.append(f"default: {field.default}")
            option = typer.Option(
                help=f"{field.description}  [{'; '.join(notes)}]",
                metavar=None if is_flag else name.rpartition("_")[2].upper(),
                show_default=False,
            )
            annotation = (
                Annotated[bool | None, option] if is_flag else Annotated[str | None, option]
            )
            parameters.append(
                inspect.Parameter(
                    name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
                )
            )
        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {each.name: each.annotation for each in parameters}
        return command

    return decorate


def given_options(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def print_report(report: Mapping[str, Any], as_json: bool) -> None:
    if as_json:
        print(json.dumps(report, indent=2, allow_nan=False))
        return
    width = max(map(len, report)) + 2
    for name, value in report.items():
        if isinstance(value, dict) and name == "problems":
            value = [f"{topic}: {problem}" for topic, problem in value.items()]
        one_a_line = isinstance(value, list) and not all(isinstance(x, int) for x in value)
        for index, item in enumerate(value if one_a_line else [value]):
            print(f"{'' if index else name:<{width}}{_text(item)}")


def _text(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.5g}"
    if isinstance(value, dict):
        return ", ".join(f"{name} {_text(item)}" for name, item in value.items())
    if isinstance(value, list):
        return " ".join(map(_text, value)) or "-"
    return "-" if value is None else str(value)
