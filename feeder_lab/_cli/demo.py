"""`kernelvar-lab demo`."""

from collections import Counter
from contextlib import ExitStack, closing
from datetime import timedelta
from typing import Annotated, Any

from feeder_lab._cli import options
from feeder_lab._cli.design_summary import describe_loop, last_report, loop_summary
from feeder_lab._cli.options import option
from feeder_lab._cli.running import (
    keep_running,
    local_time,
    print_result,
    say,
    say_first_design,
    say_scenario,
    score_minutes,
    until_signalled,
)
from feeder_lab._clock_server import ClockServer
from feeder_lab._inverter_models import Behaviour
from feeder_lab._lab import Lab
from feeder_lab._provision import design_first_rules
from feeder_lab._services import Services
from feeder_lab._simulation import DeviceKind
from feeder_lab._sunspec.devices import ControlModel
from kernelvar._cli import JsonFlag, check_writable, with_read_options
from kernelvar._readings import ReadOptions

_WATCHING_SPEED = 30.0


@with_read_options
def demo_command(
    minutes: Annotated[
        int, option("minutes", "Simulated minutes to score.", "N", min=1, max=44_640)
    ] = 120,
    exit_after: Annotated[bool, option("exit", "End after the table, not at Ctrl-C.")] = False,
    as_json: JsonFlag = False,
    feeder_path: options.FeederOption = None,
    readings_path: options.ReadingsOption = None,
    start_text: options.StartOption = None,
    setpoints: options.SetpointsOption = None,
    port: Annotated[
        int, option("port", "The operator's port; 0 takes a free one.", "N", min=0, max=65535)
    ] = 0,
    speed: Annotated[
        float | None,
        option(
            "speed",
            "Simulated seconds for each real one. By default as fast as possible up to the "
            f"table, and {_WATCHING_SPEED:g} after it.",
            "X",
        ),
    ] = None,
    conditions: options.ConditionsOption = options.DEFAULT_CONDITIONS,
    seed: options.SeedOption = 0,
    pv_share: options.PvShareOption = None,
    control: options.ControlOption = ControlModel.DER,
    integers: options.IntegersFlag = False,
    behaviour: options.BehaviourOption = Behaviour.IDEAL,
    *,
    read_options: ReadOptions,
) -> None:
    """Run a real operator and real agents on a simulated feeder, and score what they do."""
    options.check_speed(speed)
    if setpoints is not None:
        check_writable(setpoints, feeder_path, readings_path)
    with until_signalled() as ending, ExitStack() as stack:
        feeder = options.choose_feeder(feeder_path, pv_share, seed, readings_path, behaviour)
        options.require_agents(feeder)
        scenario = options.choose_scenario(feeder, readings_path, read_options, conditions, seed)
        start = options.choose_start(feeder, scenario, start_text)
        clock = stack.enter_context(ClockServer(start, speed=speed))
        kind = DeviceKind(control, integers, behaviour)
        lab = stack.enter_context(closing(Lab(scenario, start, clock, kind)))
        lab.listen("127.0.0.1", 0)

        say(f"Feeder {feeder.name}: {len(feeder.sites)} sites, {len(feeder.inverters)} inverters.")
        say_scenario(scenario, readings_path)
        say("Starting the operator...")
        services = stack.enter_context(closing(Services(feeder.name, clock, port)))
        check = services.children.check
        services.connect(lab)
        say("Loading history and designing the first rules...")
        say_first_design(design_first_rules(services.admin, lab, check))
        say(f"Starting {len(feeder.agents)} agents, each on its own SunSpec Modbus TCP device...")
        services.start_agents()
        say(f"Running from {local_time(lab, start)} ({feeder.timezone}).")
        result = score_minutes(lab, minutes, check)
        counts, report = _counts(services, lab), last_report(services.admin.designs())
        footer = [_describe(counts), *describe_loop(report, len(feeder.agents))]
        extra = counts | loop_summary(report)
        print_result(result, scenario.synthetic, as_json, setpoints, extra, footer)
        ending.delivered = True
        if exit_after:
            return

        link = services.url + services.admin.sign_in_path()
        say(f"\nDashboard (the link signs you in once): {link}")
        say(f"To sign in again, use the token in {services.admin_token_file}")
        say("The feeder keeps running. Press Ctrl-C to stop.")
        clock.speed = speed or _WATCHING_SPEED
        keep_running(lab, check)


def _counts(services: Services, lab: Lab) -> dict[str, Any]:
    """What the operator saw, but for the tick that an agent makes at once when it starts."""
    ticks = services.admin.telemetry(lab.start + timedelta(seconds=1))
    return {
        "designs": dict(Counter(design["status"] for design in services.admin.designs())),
        "agent_ticks": dict(Counter(tick["mode"] for tick in ticks)),
        "feedback_ticks": sum(tick.get("feedback_share") == 1 for tick in ticks),
    }


def _describe(counts: dict[str, Any]) -> str:
    designs, ticks = (
        ", ".join(f"{count:,} {name}" for name, count in counts[key].items())
        for key in ("designs", "agent_ticks")
    )
    return (
        "The row `rules` is what the inverters delivered under their agents.\n"
        f"Designs: {designs}. Agents' ticks by mode: {ticks}; "
        f"{counts['feedback_ticks']:,} with full feedback."
    )
