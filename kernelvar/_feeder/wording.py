"""Lists of names in messages."""

from collections.abc import Iterable


def some(names: Iterable[str], shown: int = 10) -> str:
    """'a', 'b' and 3 more."""
    every = list(names)
    listed = ", ".join(map(repr, every[:shown]))
    return f"{listed} and {len(every) - shown:,} more" if len(every) > shown else listed
