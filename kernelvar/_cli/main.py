"""The `kernelvar` command's entry point."""

from importlib.metadata import version
from typing import Annotated

import typer

from kernelvar._cli import feeder, readings
from kernelvar._cli.backtest import backtest_command
from kernelvar._cli.calibrate import calibrate_command
from kernelvar._cli.console import new_app, run_app
from kernelvar._cli.curves import curves_command
from kernelvar._cli.design import design_command
from kernelvar._cli.export_curves import export_curves_command
from kernelvar._cli.hosting import hosting_command
from kernelvar._cli.meters import suggest_meters_command

app = new_app("Design reactive power rules for solar inverters, and try them on past readings.")
app.command("design")(design_command)
app.command("curves")(curves_command)
app.command("export-curves")(export_curves_command)
app.command("backtest")(backtest_command)
app.command("hosting")(hosting_command)
app.command("suggest-meters")(suggest_meters_command)
feeder.app.command("calibrate")(calibrate_command)
app.add_typer(feeder.app, name="feeder")
app.add_typer(readings.app, name="readings")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(version("kernelvar"))
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_print_version)
    ] = False,
) -> None:
    pass


def main() -> None:
    run_app(app)
