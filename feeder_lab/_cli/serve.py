"""`kernelvar-lab serve`."""

import os
import sys
from collections.abc import Collection, Sequence
from contextlib import ExitStack, suppress
from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer

from feeder_lab._cli import options
from feeder_lab._cli.design_summary import describe_loop, last_report, loop_summary
from feeder_lab._cli.options import option
from feeder_lab._cli.running import (
    keep_running,
    print_result,
    say,
    say_first_design,
    say_scenario,
    score_minutes,
    until_signalled,
)
from feeder_lab._clock_server import ClockServer
from feeder_lab._errors import LabError, OperatorAwayError
from feeder_lab._inverter_models import Behaviour
from feeder_lab._lab import CLOCK_PORT, FIRST_MODBUS_PORT, Lab
from feeder_lab._meter_feed import MeterFeed
from feeder_lab._operator_client import OperatorClient
from feeder_lab._outside import OutsideInverter, PolledInverter, ReportedInverter, without_feedback
from feeder_lab._provision import design_first_rules, feeder_id, issue_agent_tokens, register_feeder
from feeder_lab._saved_time import read_saved_time, start_afresh, write_saved_time
from feeder_lab._services import wait_for_agents
from feeder_lab._simulation import DeviceKind
from feeder_lab._sunspec.devices import INVERTER_UNIT, METER_UNIT, ControlModel
from feeder_lab._sunspec.quirks import Quirk
from kernelvar._cli import JsonFlag, check_writable, print_json, warn, with_read_options
from kernelvar._feeder import Feeder
from kernelvar._readings import ReadOptions
from shared._errors import InputError

_AGENTS_TIMEOUT_S = 120


@with_read_options
def serve_command(
    feeder_path: options.FeederArgument = None,
    host: Annotated[str, option("host", "The address to listen on.", "HOST")] = "127.0.0.1",
    port: Annotated[
        int,
        option("port", "The first site's Modbus port; 0 takes free ones.", "N", min=0, max=65535),
    ] = FIRST_MODBUS_PORT,
    operator_url: Annotated[
        str | None,
        typer.Option(
            "--operator-url",
            metavar="URL",
            envvar="KERNELVAR_OPERATOR_URL",
            help="Post meter readings here, with the token in KERNELVAR_TOKEN or --token-file.",
        ),
    ] = None,
    token_file: Annotated[
        Path | None,
        typer.Option(metavar="FILE", envvar="KERNELVAR_TOKEN_FILE", help="HeldRequests the token."),
    ] = None,
    ca_file: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            envvar="KERNELVAR_CA_FILE",
            exists=True,
            dir_okay=False,
            help="Trust this authority for the operator's TLS.",
        ),
    ] = None,
    name: Annotated[
        str | None, option("name", "The feeder's name at the operator, if not its own.", "NAME")
    ] = None,
    set_up: Annotated[
        Path | None,
        option(
            "set-up",
            "With an admin token: register the feeder, load history, have rules designed, and "
            "write each agent's token to FOLDER/SITE/token.",
            "FOLDER",
        ),
    ] = None,
    dashboard_url: Annotated[
        str | None,
        option("dashboard-url", "The operator's address in a browser, if it differs.", "URL"),
    ] = None,
    outside: Annotated[
        list[str] | None,
        option(
            "outside",
            "Leave this site's inverter to an outside device. Its output is read from that "
            "SunSpec address, or else from its agent's telemetry. May be repeated.",
            "SITE[=HOST:PORT[/UNIT]]",
        ),
    ] = None,
    speed: Annotated[
        float | None,
        option("speed", "Serve a simulated clock this many times as fast as real time.", "X"),
    ] = None,
    watch_speed: Annotated[
        float | None, option("watch-speed", "That clock's speed after the scored minutes.", "X")
    ] = None,
    clock_port: Annotated[
        int, option("clock-port", "That clock's port.", "N", min=0, max=65535)
    ] = CLOCK_PORT,
    bookmark: Annotated[
        Path | None,
        option("bookmark", "Note the simulated time here, and resume from it.", "FILE"),
    ] = None,
    minutes: Annotated[
        int | None,
        option("minutes", "Score the first minutes, as the demo does.", "N", min=1, max=44_640),
    ] = None,
    exit_after: Annotated[bool, option("exit", "End after those minutes.")] = False,
    setpoints: options.SetpointsOption = None,
    as_json: JsonFlag = False,
    readings_path: options.ReadingsOption = None,
    start_text: options.StartOption = None,
    conditions: options.ConditionsOption = options.DEFAULT_CONDITIONS,
    seed: options.SeedOption = 0,
    pv_share: options.PvShareOption = None,
    control: options.ControlOption = ControlModel.DER,
    integers: options.IntegersFlag = False,
    behaviour: options.BehaviourOption = Behaviour.IDEAL,
    quirk: Annotated[
        Quirk | None, option("quirk", "Give the devices a fault that real ones are known for.")
    ] = None,
    *,
    read_options: ReadOptions,
) -> None:
    """Serve a feeder's inverters and meters as SunSpec Modbus TCP devices."""
    options.check_speed(speed)
    options.check_speed(watch_speed)
    for given, needed, text in (
        (set_up, operator_url, "--set-up needs --operator-url"),
        (bookmark or watch_speed, speed, "--bookmark and --watch-speed need --speed"),
        (exit_after or setpoints, minutes, "--exit and --setpoints need --minutes"),
    ):
        if given and not needed:
            raise InputError(text)
    for output in filter(None, (setpoints, bookmark)):
        check_writable(output, feeder_path, readings_path)
    with until_signalled() as ending, ExitStack() as stack:
        ending.delivered = not exit_after
        feeder = options.choose_feeder(feeder_path, pv_share, seed, readings_path, behaviour)
        scenario = options.choose_scenario(feeder, readings_path, read_options, conditions, seed)
        start = options.choose_start(feeder, scenario, start_text)
        if bookmark is not None and (resume_at := read_saved_time(bookmark, feeder.name)):
            start = max(start, resume_at)
            if scenario.end is not None and start >= scenario.end:
                replayed = f"the readings have been replayed; {start_afresh(bookmark)}"
                if exit_after:
                    raise LabError(replayed)
                warn([replayed])
                minutes = None
        operator = None
        if operator_url is not None:
            known_as = name or feeder_id(feeder.name)
            operator = OperatorClient(operator_url, _token(token_file), known_as, ca_file)
            stack.callback(operator.close)
        outside_inverters = _outside_inverters(outside or [], feeder, operator)
        clock = None
        if speed is not None:
            clock = stack.enter_context(_clock_server(start, host, clock_port, speed))
            say(f"The clock runs {speed:g} times as fast: KERNELVAR_CLOCK={clock.address}")
        kind = DeviceKind(control, integers, behaviour, quirk)
        lab = Lab(scenario, start, clock, kind, outside_inverters)
        stack.callback(lab.close)
        say_scenario(scenario, readings_path)
        if operator is not None:
            lab.meters = MeterFeed(operator)
            if set_up is not None:
                _set_up(operator, lab, set_up)
            else:
                _check_access(operator)
        lab.listen(host, port)
        _print_devices(lab, host, clock, outside_inverters, as_json, minutes is not None)

        def note_time() -> None:
            if bookmark is not None and clock is not None:
                write_saved_time(bookmark, feeder.name, clock.now())

        if minutes is not None:
            if clock is not None and operator is not None:
                everyone = len(feeder.agents)
                if not wait_for_agents(clock, everyone, lambda: None, _AGENTS_TIMEOUT_S):
                    warn(["going on although not every agent has joined the clock"])
            result, report = score_minutes(lab, minutes, note_time), None
            if operator is not None and set_up is not None:
                with suppress(OperatorAwayError):
                    report = last_report(operator.designs())
            footer = describe_loop(report, len(feeder.agents))
            print_result(
                result, scenario.synthetic, as_json, setpoints, loop_summary(report), footer
            )
            if exit_after:
                return
        if operator is not None and set_up is not None:
            _say_sign_in_link(operator, dashboard_url or operator.url)
        if clock is not None:
            clock.speed = watch_speed or speed
        keep_running(lab, note_time)


def _token(token_file: Path | None) -> str:
    if token_file is not None:
        return token_file.read_text("utf-8-sig", errors="replace").strip()
    if token := os.environ.get("KERNELVAR_TOKEN", "").strip():
        return token
    raise InputError("--operator-url needs a token: set KERNELVAR_TOKEN, or give --token-file")


def _clock_server(start: datetime, host: str, port: int, speed: float) -> ClockServer:
    try:
        return ClockServer(start, host, port, speed=speed)
    except OSError as error:
        raise LabError(
            f"cannot serve the clock on {host}:{port} ({error.strerror}); see --clock-port"
        ) from None


def _outside_inverters(
    texts: Sequence[str], feeder: Feeder, operator: OperatorClient | None
) -> dict[str, OutsideInverter]:
    inverters: dict[str, OutsideInverter] = {}
    for text in texts:
        site, _, address = (text, "", "") if text in feeder.inverters else text.rpartition("=")
        if site not in feeder.inverters:
            known = ", ".join(list(feeder.inverters)[:10])
            raise InputError(f"--outside {text}: no such site has an inverter; some are {known}")
        if address:
            inverters[site] = PolledInverter(site, address)
        elif site not in feeder.agents:
            raise InputError(f"--outside {site}: it has no agent to report it, so give its address")
        elif operator is not None:
            inverters[site] = ReportedInverter(site, operator)
        else:
            inverters[site] = OutsideInverter(site)
    return inverters


def _set_up(admin: OperatorClient, lab: Lab, folder: Path) -> None:
    say(f"Setting up the operator at {admin.url} once it answers...")
    admin.wait_until_ready(lambda: None)
    live = any(isinstance(inverter, ReportedInverter) for inverter in lab.outside.values())
    register_feeder(admin, without_feedback(lab.feeder, lab.outside), live=live)
    issue_agent_tokens(admin, lab.feeder.agents, folder)
    say_first_design(design_first_rules(admin, lab, lambda: None))
    say(f"The feeder is {admin.feeder_id!r} there, and the agents' tokens are in {folder}.")


def _say_sign_in_link(admin: OperatorClient, url: str) -> None:
    """As a viewer, because a container's log is read more widely than a terminal."""
    with suppress(OperatorAwayError):
        path = admin.sign_in_path(admin.issue_token("viewer"))
        say(f"Dashboard (the link signs you in once, to view): {url.rstrip('/')}{path}")


def _check_access(operator: OperatorClient) -> None:
    """A wrong token or feeder is the user's mistake; an operator that is away may come back."""
    with suppress(OperatorAwayError):
        operator.post([])


def _print_devices(
    lab: Lab,
    host: str,
    clock: ClockServer | None,
    outside: Collection[str],
    as_json: bool,
    scores_follow: bool,
) -> None:
    simulated = lab.feeder.agents.keys() - set(outside)
    if as_json and not scores_follow:
        devices = {
            site: {
                "address": f"{host}:{port}",
                "inverter_unit": INVERTER_UNIT if site in simulated else None,
                "meter_unit": METER_UNIT,
            }
            for site, port in lab.ports.items()
        }
        print_json({"clock": clock and clock.address, "sites": devices})
        sys.stdout.flush()
        return
    width = max(map(len, lab.ports))
    for site, port in lab.ports.items():
        inverter = f"inverter at unit {INVERTER_UNIT}, " if site in simulated else ""
        line = f"{site:<{width}}  {host}:{port}  {inverter}load meter at unit {METER_UNIT}"
        print(line, file=sys.stderr if as_json else sys.stdout, flush=True)
    say("Press Ctrl-C to stop.")
