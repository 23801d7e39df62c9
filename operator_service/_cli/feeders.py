"""Commands that show and steer feeders."""

import json
import time
from operator import attrgetter
from typing import Annotated

import typer

from kernelvar._cli import JsonFlag, print_json
from operator_service._cli.common import actor, open_operator, print_records, report
from operator_service._errors import DatabaseAwayError, StopNotStoredError
from operator_service._records import AuditEntry, DesignRecord, FeederStatus

FeederName = Annotated[str, typer.Argument(metavar="FEEDER", help="Its name in the API's routes.")]
DesignId = Annotated[
    int, typer.Argument(metavar="DESIGN", min=1, max=2**63 - 1, help="An id from `designs`.")
]
Limit = Annotated[int, typer.Option(min=1, max=1_000_000, help="How many to show.")]


def status(as_json: JsonFlag = False) -> None:
    """Show every feeder's rules, readings and agents."""
    with open_operator() as operator:
        statuses = operator.status.feeders()
    headings = ("feeder", "state", "rules until", "last design", "newest reading", "agents")
    print_records("feeders", statuses, headings, _status_row, as_json=as_json)


def design(
    feeder: FeederName,
    at: Annotated[
        str | None,
        typer.Option(help="Use the readings before this time, or `latest`.", show_default="now"),
    ] = None,
    wait_s: Annotated[float, typer.Option(min=0, help="How long to wait for the outcome.")] = 60,
    as_json: JsonFlag = False,
) -> None:
    """Have the running operator design a feeder's rules now. This ends a rollback."""
    with open_operator() as operator:
        record = operator.design_now(feeder, at, actor=actor())
        give_up_at = time.monotonic() + wait_s
        while not record.finished and time.monotonic() < give_up_at:
            time.sleep(0.2)
            record = operator.designs.get(operator.feeders.get(feeder), record.id)
    report(record, _outcome(record), as_json=as_json)
    if record.status in ("refused", "failed"):
        raise typer.Exit(1)


def designs(feeder: FeederName, limit: Limit = 20, as_json: JsonFlag = False) -> None:
    """List a feeder's designs, newest first."""
    with open_operator() as operator:
        records = operator.designs.history(operator.feeders.get(feeder), limit=limit)
    fields = ("id", "at", "trigger", "status", "version", "cause")
    print_records("designs", records, fields, attrgetter(*fields), as_json=as_json)


def stop(feeder: FeederName, as_json: JsonFlag = False) -> None:
    """Send every agent of a feeder to fallback at its next tick."""
    with open_operator() as operator:
        try:
            state = operator.stop(feeder, actor=actor())
        except StopNotStoredError as error:  # no agent asks this process
            raise DatabaseAwayError(f"the stop is not confirmed: {error.__cause__}") from None
    report(state, f"Feeder {feeder} is stopped.", as_json=as_json)


def resume(feeder: FeederName, as_json: JsonFlag = False) -> None:
    """End a stop."""
    with open_operator() as operator:
        state = operator.resume(feeder, actor=actor())
    report(state, f"Feeder {feeder} is running.", as_json=as_json)


def rollback(feeder: FeederName, design_id: DesignId, as_json: JsonFlag = False) -> None:
    """Publish an earlier design's rules again, and keep them until `design` is run."""
    with open_operator() as operator:
        record = operator.roll_back(feeder, design_id, actor=actor())
    sentence = f"The rules of design {record.restores} are now version {record.version}."
    report(record, sentence, as_json=as_json)


def delete(feeder: FeederName) -> None:
    """Delete a stopped feeder with its readings and designs, and revoke its tokens."""
    with open_operator() as operator:
        operator.delete_feeder(feeder, actor=actor())
    print(f"Feeder {feeder} is deleted.")


def reproduce(feeder: FeederName, design_id: DesignId, as_json: JsonFlag = False) -> None:
    """Make a past design again from what is stored, and fail if the rules differ."""
    from operator_service._designing import reproduce as reproduction

    with open_operator() as operator:
        result = reproduction.reproduce(operator, feeder, design_id)
    verdict = "identical" if result.identical else "the same" if result.matches else "different"
    if as_json:
        print_json(result.model_dump(mode="json", exclude={"rules"}))
    else:
        print(
            f"The outcome is {verdict}: {result.status}, with {len(result.rules)} rules "
            f"(Kernelvar {result.software_then} then, {result.software_now} now)."
        )
        if not result.matches and result.largest_difference_kvar is not None:
            print(f"Their outputs differ by up to {result.largest_difference_kvar:.3g} kvar.")
        elif not result.matches:
            print(
                result.cause or "The stored design has other rules, inputs, companions or curves."
            )
    if not result.matches:
        raise typer.Exit(1)


def audit(
    feeder: Annotated[str | None, typer.Option(help="Only this feeder's.")] = None,
    limit: Limit = 50,
    as_json: JsonFlag = False,
) -> None:
    """List admins' actions, newest first."""
    with open_operator() as operator:
        entries = operator.audit.entries(feeder, limit=limit)
    headings = ("time", "who", "action", "feeder", "detail")
    print_records("audit", entries, headings, _audit_row, as_json=as_json)


def _audit_row(entry: AuditEntry) -> tuple[object, ...]:
    return entry.time, entry.actor, entry.action, entry.feeder, json.dumps(entry.detail)


def _status_row(feeder: FeederStatus) -> tuple[object, ...]:
    return (
        feeder.feeder,
        "stopped" if feeder.stopped else "rolled back" if feeder.held else "running",
        feeder.current_design and feeder.current_design.valid_until,
        feeder.last_design and feeder.last_design.status,
        feeder.newest_reading,
        ", ".join(f"{count} {state}" for state, count in feeder.agents.items() if count),
    )


def _outcome(record: DesignRecord) -> str:
    if record.status == "published":
        return f"Design {record.id} is published as version {record.version}."
    if record.finished:
        return f"Design {record.id} {record.status}: {record.cause}"
    return f"Design {record.id} is {record.status}. `serve` or `worker` will finish it."


COMMANDS = (status, design, designs, stop, resume, rollback, delete, reproduce, audit)
