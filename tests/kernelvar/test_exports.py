"""The package exports every type and error that a caller meets, and no other class."""

import inspect
import tomllib
from pathlib import Path
from typing import get_args, get_origin, get_type_hints

import kernelvar
from kernelvar import _errors

EXPORTED = {getattr(kernelvar, name) for name in kernelvar.__all__}


def annotated_in(thing):
    """The annotations of a function, or of a class's public fields, properties and methods."""
    yield from (hint for name, hint in get_type_hints(thing).items() if name[0] != "_")
    for name in dir(thing) if inspect.isclass(thing) else ():
        member = inspect.getattr_static(thing, name)
        for wrapped in ("fget", "func", "__func__"):
            member = getattr(member, wrapped, member)
        if name[0] != "_" and inspect.isfunction(member):
            yield member


def classes_reached(roots):
    seen, waiting = set(), list(roots)
    while waiting:
        thing = waiting.pop()
        if isinstance(thing, list):  # a Callable's arguments
            waiting += thing
        elif get_origin(thing):
            waiting += [get_origin(thing), *get_args(thing)]
        elif (
            (inspect.isclass(thing) or inspect.isfunction(thing))
            and thing.__module__.startswith(("kernelvar.", "shared."))
            and thing not in seen
        ):
            seen.add(thing)
            waiting += annotated_in(thing)
    return set(filter(inspect.isclass, seen))


def test_the_exported_classes_are_those_that_the_functions_take_return_and_raise():
    errors = [error for _, error in inspect.getmembers(_errors, inspect.isclass)]
    met = classes_reached([*filter(inspect.isfunction, EXPORTED), *errors])
    assert met == set(filter(inspect.isclass, EXPORTED))


def test_the_version_is_the_projects():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())
    assert kernelvar.__version__ == project["project"]["version"]
