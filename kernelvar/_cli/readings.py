"""`kernelvar readings`, and the reading options that other commands share."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from kernelvar._cli.console import new_app
from kernelvar._readings.options import ReadOptions

app = new_app("Check and convert meter readings.")


def with_read_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command an option for each field of its `read_options: ReadOptions` parameter."""
    signature = inspect.signature(command, eval_str=True)
    parameters = [p for p in signature.parameters.values() if p.name != "read_options"]
    for name, field in ReadOptions.model_fields.items():
        flag = typer.Option(
            f"--{name.replace('_', '-')}",
            help=field.description,
            envvar=f"KERNELVAR_READ_{name.upper()}",
            show_envvar=False,
            rich_help_panel="Reading files",
        )
        kind: Any = field.annotation
        parameters.append(
            inspect.Parameter(
                f"read_{name}",
                inspect.Parameter.KEYWORD_ONLY,
                default=None,
                annotation=Annotated[kind | None, flag],
            )
        )

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        given = {name: arguments.pop(f"read_{name}") for name in ReadOptions.model_fields}
        options = ReadOptions(**{name: value for name, value in given.items() if value})
        command(**arguments, read_options=options)

    wrapper.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {p.name: p.annotation for p in parameters}
    return wrapper
