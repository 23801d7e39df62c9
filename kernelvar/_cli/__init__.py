"""The `kernelvar` command."""

from kernelvar._cli.backtest import print_scores, write_setpoints
from kernelvar._cli.console import (
    JsonFlag,
    check_writable,
    new_app,
    print_json,
    progress_bar,
    run_app,
    warn,
)
from kernelvar._cli.readings import with_read_options
from kernelvar._cli.settings import split_list

__all__ = [
    "JsonFlag",
    "check_writable",
    "new_app",
    "print_json",
    "print_scores",
    "progress_bar",
    "run_app",
    "split_list",
    "warn",
    "with_read_options",
    "write_setpoints",
]
