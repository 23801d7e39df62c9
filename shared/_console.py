"""How each of the programs runs its command line."""

import io
import sys
from collections.abc import Callable

from shared._errors import KernelvarError


def run_app(app: Callable[[], object]) -> None:
    """Run a command line, turning a user's mistake into one message and exit status 1."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may not fit the console's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app()
    except KernelvarError as error:
        sys.exit(f"Error: {error}")
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        sys.exit(f"Error: {where}{error.strerror or error}")
