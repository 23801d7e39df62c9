"""The `kernelvar-agent` command. Each command imports its own parts, to start quickly."""

import logging
import signal
import threading
from dataclasses import asdict
from enum import StrEnum
from typing import Annotated, Any

import typer

from inverter_agent._cli import curve as _curve_cli
from inverter_agent._cli.console import (
    DeviceArgument,
    JsonFlag,
    given_options,
    print_report,
    with_options,
)
from inverter_agent._settings import AgentSettings, DeviceSettings, IdentitySettings, load_settings
from shared._clock import SystemClock
from shared._console import run_app
from shared._errors import KernelvarError

app = typer.Typer(
    help="Control one solar inverter's reactive power by the operator's rule.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.add_typer(_curve_cli.app, name="curve")


class LogLevel(StrEnum):
    debug = "debug"
    info = "info"
    warning = "warning"
    error = "error"


def _stop_on_signals() -> threading.Event:
    """Set from another thread: a handler must not take a lock that it may have interrupted."""
    stop = threading.Event()

    def handle(number: int, frame: object) -> None:
        threading.Thread(target=stop.set).start()

    for name in ("SIGTERM", "SIGINT", "SIGHUP"):
        number = getattr(signal, name, None)
        if number and (name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN):  # nohup
            signal.signal(number, handle)
    return stop


@app.command()
@with_options(AgentSettings, omit={"token"})  # a token on a command line shows in `ps`
def run(
    log_level: Annotated[
        LogLevel, typer.Option(envvar="KERNELVAR_LOG_LEVEL", case_sensitive=False)
    ] = LogLevel.info,
    **options: Any,
) -> None:
    """Control the inverter until SIGTERM or Ctrl-C, then hand it back."""
    from inverter_agent._control import Agent
    from inverter_agent._status import status_path
    from shared._lockstep import connect_clock

    settings = load_settings(AgentSettings, given_options(**options))
    settings = settings.model_copy(update={"status_file": status_path(settings)})
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("inverter_agent").setLevel(log_level.upper())
    agent = Agent(settings, connect_clock(settings.clock))
    agent.run(_stop_on_signals())
    if not agent.handed_back:
        raise KernelvarError("The inverter was not handed back, and may hold its last setpoint")


@app.command()
@with_options(DeviceSettings, omit={"device", "period_s", "revert_s", "cache_file", "record_file"})
def probe(device: DeviceArgument = None, as_json: JsonFlag = False, **options: Any) -> None:
    """Say what a device is and how it takes a setpoint. Writes nothing.

    Without --unit, the usual unit ids are tried.
    """
    from inverter_agent._setup.probe import probe as probe_device

    print_report(
        probe_device(load_settings(DeviceSettings, given_options(device=device, **options))),
        as_json,
    )


@app.command()
@with_options(DeviceSettings, omit={"device", "period_s", "commissioned"})
def commission(
    device: DeviceArgument = None,
    step_percent: Annotated[
        float, typer.Option(min=1, max=44, help="The step, in percent of the kVA rating.")
    ] = 10.0,
    settle_s: Annotated[
        float, typer.Option(min=0, max=600, help="How long each of the four steps is held.")
    ] = 10.0,
    as_json: JsonFlag = False,
    **options: Any,
) -> None:
    """Step the vars a little, and report whether the inverter obeyed and with which sign.

    Stop its agent first. The inverter is handed back afterwards. Exits with 1 if the check fails.
    """
    from inverter_agent._drivers import Record, open_driver
    from inverter_agent._setup.commission import commission as run_check
    from inverter_agent._site import Site

    given = given_options(device=device, period_s=max(settle_s, 1.0), commissioned=True, **options)
    settings = load_settings(DeviceSettings, given)
    record = Record(settings.record_path)
    if record.damage:
        typer.echo(record.damage, err=True)
    driver = open_driver(settings.driver, settings.driver_config(SystemClock(), record))
    site = Site(driver, settings, record)
    typer.echo(f"Stepping by {step_percent:g} % each way, for {4 * settle_s:g} s in all.", err=True)
    try:
        clock = driver.clock or SystemClock()
        result = run_check(site, clock, step_percent, settle_s, _stop_on_signals())
    finally:
        site.close()
    print_report(asdict(result), as_json)
    if not result.passed:
        raise typer.Exit(1)


@app.command()
@with_options(IdentitySettings, omit=())
def health(as_json: JsonFlag = False, **options: Any) -> None:
    """Show the running agent's last tick. Exits with 1 if it is not ticking."""
    from inverter_agent._status import read_status, status_path

    status = read_status(status_path(load_settings(IdentitySettings, given_options(**options))))
    print_report(status.telemetry.model_dump(mode="json") | {"problems": status.problems}, as_json)


def main() -> None:
    run_app(app)
