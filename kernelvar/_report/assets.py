"""Templates, scripts and styles, all from installed packages: pages ask nothing of the network."""

from importlib.resources import files
from importlib.resources.abc import Traversable

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

from kernelvar._report import numbers


def shared_files() -> dict[str, Traversable]:
    """What every page with a chart needs, by file name."""
    static = files(__package__) / "static"
    return {
        "plotly.min.js": files("plotly") / "package_data" / "plotly.min.js",
        "charts.js": static / "charts.js",
        "base.css": static / "base.css",
    }


def template_environment(*packages: str) -> Environment:
    """The templates of `packages` and of the report. Every value is escaped."""
    environment = Environment(
        loader=ChoiceLoader([PackageLoader(name) for name in (*packages, __package__)]),
        autoescape=True,
        undefined=StrictUndefined,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters |= {
        "fixed": numbers.fixed,
        "amount": numbers.amount,
        "size": numbers.size,
        "counted": numbers.counted,
    }
    return environment
