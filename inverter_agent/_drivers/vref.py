"""Apart from `sunspec`, so that the command line can offer it without loading pymodbus."""

from enum import StrEnum


class VRef(StrEnum):
    """SunSpec does not say whether 705's VRef moves the points. At 100 % it cannot."""

    NOMINAL = "nominal"
    MOVES_POINTS = "moves-points"
    LEAVES_POINTS = "leaves-points"
