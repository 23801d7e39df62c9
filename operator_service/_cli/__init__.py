"""The `kernelvar-operator` command. Its modules import the rest late, so `--help` is quick."""

from kernelvar._cli import new_app, run_app
from operator_service._cli import feeders, running, tokens

__all__ = ["main"]

app = new_app(
    "Run the operator, and administer it. Every command works on the database that "
    "KERNELVAR_DATABASE_URL names: by default, the file kernelvar.db in this folder."
)
for command in (*running.COMMANDS, *feeders.COMMANDS):
    app.command()(command)
app.add_typer(tokens.app, name="token")


def main() -> None:
    run_app(app)
