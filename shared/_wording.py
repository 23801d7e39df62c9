"""Lists of names in messages."""

from collections.abc import Iterable

_LONGEST_NAME = 60


def listed(names: Iterable[object], shown: int = 8) -> str:
    """a, b and 3 more."""
    return _first([str(name)[:_LONGEST_NAME] for name in names], shown)


def some(names: Iterable[str], shown: int = 10) -> str:
    """'a', 'b' and 3 more."""
    return _first(list(map(repr, names)), shown)


def _first(texts: list[str], shown: int) -> str:
    more = f" and {len(texts) - shown:,} more" if len(texts) > shown else ""
    return ", ".join(texts[:shown]) + more
