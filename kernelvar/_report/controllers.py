"""How the report names, explains and colours each controller."""

from typing import NamedTuple

from kernelvar._report.charts import BLUE, GREEN, GREY, INK, ORANGE, PINK, RED, SKY


class Controller(NamedTuple):
    phrase: str  # in a sentence
    meaning: str
    colour: str


_KNOWN = {
    "none": Controller("no control", "No reactive support", GREY),
    "optimal": Controller("the optimum", "Knows the real feeder and every load", INK),
    "central": Controller(
        "central dispatch", "From all live measurements, on the file's model", "#882255"
    ),
    "stale": Controller("the stale optimum", "The optimum of 5 minutes ago", "#8c6d31"),
    "volt-var": Controller("volt-var", "The IEEE 1547 Category B default curve", ORANGE),
    "volt-var-tuned": Controller(
        "tuned curves", "A volt-var curve for each inverter, designed once", RED
    ),
    "rules": Controller("the rules", "What the operator publishes by default", BLUE),
    "rules-local": Controller("the local rules", "The rules without remote inputs", SKY),
    "paper-linear": Controller("the linear rules", "The paper's method, linear kernel", GREEN),
    "paper-gaussian": Controller("the Gaussian rules", "The paper's method, Gaussian kernel", PINK),
    "paper-polynomial": Controller(
        "the polynomial rules", "The paper's method, polynomial kernel", "#999933"
    ),
}


def describe(name: str) -> Controller:
    return _KNOWN.get(name) or Controller(name, "Setpoints from elsewhere", "#5e3c99")
