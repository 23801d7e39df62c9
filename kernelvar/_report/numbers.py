"""Numbers as people read them."""

import math


def fixed(value: float | None, decimals: int = 0) -> str:
    """A dash stands for a value that is missing."""
    if value is None or not math.isfinite(value):
        return "\N{EN DASH}"
    form = f"z,.{decimals}f" if abs(value) < 1e12 else ".3g"
    return format(value, form).replace("-", "\N{MINUS SIGN}")


def amount(value: float | None) -> str:
    """Three significant digits, or every digit before the point."""
    if not value or not math.isfinite(value):
        return fixed(value)
    return fixed(value, min(max(2 - math.floor(math.log10(abs(value))), 0), 6))


def size(count_bytes: float) -> str:
    for unit, factor in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if count_bytes >= factor:
            return f"{amount(count_bytes / factor)} {unit}"
    return f"{count_bytes:.0f} B"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
