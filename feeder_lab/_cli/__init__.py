"""`kernelvar-lab`."""

from feeder_lab._cli.compose import compose_command, secrets_command
from feeder_lab._cli.demo import demo_command
from feeder_lab._cli.serve import serve_command
from feeder_lab._cli.synthetic import backtest_command, generate_command
from kernelvar._cli import new_app, run_app

app = new_app("A simulated feeder with meters and inverters, and the demo.")
app.command("demo")(demo_command)
app.command("serve")(serve_command)
app.command("backtest")(backtest_command)
app.command("generate")(generate_command)
app.command("compose")(compose_command)
app.command("secrets")(secrets_command)


def main() -> None:
    run_app(app)
