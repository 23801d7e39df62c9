"""`kernelvar-operator token`."""

from operator import attrgetter
from typing import Annotated

import typer

from kernelvar._cli import JsonFlag, new_app, warn
from operator_service._cli.common import actor, open_operator, print_records, report
from operator_service._records import Role

app = new_app("Issue, list and revoke tokens.")

FeederOption = Annotated[str | None, typer.Option(help="The feeder's name.")]


@app.command()
def issue(
    role: Annotated[Role, typer.Argument(help="What the token may do.")],
    feeder: FeederOption = None,
    site: Annotated[str | None, typer.Option(help="For an agent, or to narrow a meter.")] = None,
    name: Annotated[str, typer.Option(help="Who or what it is for.")] = "",
    as_json: JsonFlag = False,
) -> None:
    """Make a token, and print nothing else on standard output."""
    with open_operator() as operator:
        token = operator.tokens.issue(role, feeder, site, name, actor=actor())
    report(token, token.token, as_json=as_json)
    warn([f"this is token {token.id}. It cannot be shown again."])


@app.command("list")
def list_tokens(feeder: FeederOption = None, as_json: JsonFlag = False) -> None:
    """List tokens, without their secrets."""
    with open_operator() as operator:
        tokens = operator.tokens.all(feeder)
    headings = ("id", "role", "feeder", "site", "name", "issued", "revoked")
    row = attrgetter(*headings[:5], "created_at", "revoked_at")
    print_records("tokens", tokens, headings, row, as_json=as_json)


@app.command()
def revoke(
    token_id: Annotated[int, typer.Argument(metavar="ID", min=1, max=2**63 - 1)],
    as_json: JsonFlag = False,
) -> None:
    """Revoke a token by its id, from its next request on."""
    with open_operator() as operator:
        token = operator.tokens.revoke(token_id, actor=actor())
    report(token, f"Token {token.id} is revoked.", as_json=as_json)
