"""`kernelvar-lab compose`, and `secrets`, which the compose file runs first."""

import hashlib
import os
import secrets
from pathlib import Path
from typing import Annotated

import typer

from feeder_lab._cli import options
from feeder_lab._cli.options import option
from feeder_lab._cli.running import say
from feeder_lab._compose import compose_file
from feeder_lab._provision import plain_names, write_secret
from feeder_lab._scenario import ReplayScenario
from feeder_lab._sunspec.devices import ControlModel
from kernelvar._cli import check_writable, warn, with_read_options
from kernelvar._feeder import dump_feeder
from kernelvar._readings import ReadOptions, write_readings
from shared._files import write_atomically


@with_read_options
def compose_command(
    feeder_path: options.FeederArgument = None,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE.yml", help="Where to write.")
    ] = Path("docker-compose.yml"),
    context: Annotated[
        Path, option("context", "The checkout that holds the Dockerfile.", "FOLDER")
    ] = Path(),
    readings_path: options.ReadingsOption = None,
    start_text: options.StartOption = None,
    conditions: options.ConditionsOption = options.DEFAULT_CONDITIONS,
    seed: options.SeedOption = 0,
    pv_share: options.PvShareOption = None,
    control: options.ControlOption = ControlModel.DER,
    *,
    read_options: ReadOptions,
) -> None:
    """Write a compose file for a feeder. Checked copies of its inputs are put beside it."""
    check_writable(output, feeder_path, readings_path)
    feeder = options.choose_feeder(feeder_path, pv_share, seed, readings_path)
    options.require_agents(feeder)
    scenario = options.choose_scenario(feeder, readings_path, read_options, conditions, seed)
    start = options.choose_start(feeder, scenario, start_text)
    arguments, inputs = [], {}

    def copy_of(name: str) -> Path:
        copy = output.with_name(f"{output.stem}.{name}")
        check_writable(copy, feeder_path, readings_path)
        inputs[f"/input/{name}"] = f"./{copy.name}"
        return copy

    if feeder_path is not None:
        write_atomically(copy_of("feeder.json"), dump_feeder(feeder))
        arguments += ["/input/feeder.json"]
    if isinstance(scenario, ReplayScenario):
        write_readings(scenario.readings(start, start), copy_of("readings.csv.gz"))
        arguments += ["--readings", "/input/readings.csv.gz"]
    if start_text is not None:
        arguments += ["--from", start.isoformat()]
    if conditions != options.DEFAULT_CONDITIONS:
        arguments += ["--conditions", conditions]
    if seed:
        arguments += ["--seed", str(seed)]
    if control is not ControlModel.DER:
        arguments += ["--sunspec", control]
    if not (context / "Dockerfile").is_file():
        warn([f"{context.resolve()} holds no Dockerfile; point --context at a checkout"])
    checkout = Path(os.path.relpath(context.resolve(), output.resolve().parent)).as_posix()
    # Files in one folder share no volumes or images, nor does a file with what it replaces.
    digest = hashlib.sha256(repr([output.name, arguments]).encode())
    if feeder_path is not None:
        digest.update(dump_feeder(feeder).encode())
    if readings_path is not None:
        digest.update(readings_path.read_bytes())
    project = f"kernelvar-{plain_names([feeder.name])[feeder.name]}-{digest.hexdigest()[:6]}"
    text = compose_file(scenario.ground_truth, project, checkout, arguments, inputs)
    write_atomically(output, text)
    say(f"Wrote {output} with {len(feeder.agents)} agents: docker compose -f {output} up")


def secrets_command(
    admin_folder: Annotated[Path, typer.Argument(help="Gets `token`, the first admin token.")],
    database_folder: Annotated[
        Path, typer.Argument(help="Gets `password` for PostgreSQL, and `pgpass` for its clients.")
    ],
) -> None:
    """Make the compose file's random secrets. Those that exist are kept."""
    token, password = admin_folder / "token", database_folder / "password"
    if not token.exists():
        write_secret(token, secrets.token_urlsafe(32))
    if not password.exists():
        # PostgreSQL runs as another user. Only containers that need it mount this volume.
        write_secret(password, secrets.token_urlsafe(32), mode=0o644)
    write_secret(database_folder / "pgpass", f"*:*:*:*:{password.read_text().strip()}")
