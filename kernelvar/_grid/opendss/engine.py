"""The one place that imports OpenDSS."""

import ctypes
import sys
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count, takewhile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shared._errors import KernelvarError

Engine = Any
Phasors = NDArray[np.complex128]

_starting = threading.Lock()
_idle: list[Engine] = []


def _pin_environment() -> None:
    """Point C's `environ` at a copy that is never freed.

    OpenDSS keeps the address that `environ` has as it is loaded, and each new thread reads it.
    A variable that is added later may move the array, which would then crash that thread.
    """
    libc = ctypes.CDLL(None)
    libc.calloc.restype = libc.strdup.restype = ctypes.c_void_p
    environ = ctypes.c_void_p.in_dll(libc, "environ")
    if environ.value is None:
        return
    entries = ctypes.cast(environ, ctypes.POINTER(ctypes.c_char_p))
    copies = [libc.strdup(entry) for entry in takewhile(bool, (entries[i] for i in count()))]
    pinned = libc.calloc(len(copies) + 1, ctypes.sizeof(ctypes.c_void_p))
    (ctypes.c_void_p * len(copies)).from_address(pinned)[:] = copies
    environ.value = pinned


def new_engine() -> Engine:
    """An engine of its own, which cannot open windows, run programs or change directory."""
    with _starting:
        if sys.platform == "linux" and "opendssdirect" not in sys.modules:
            _pin_environment()
        from opendssdirect import dss  # takes most of a second, which few commands need

        # These switches are shared by all contexts, and making one would change directory.
        dss.Basic.AllowChangeDir(False)
        dss.Basic.AllowDOScmd(False)
        dss.Basic.AllowEditor(False)
        dss.Basic.AllowForms(False)
        engine = dss.NewContext()
        engine.Basic.AllowForms(False)
    return engine


def lend_engine(owner: object) -> Engine:
    """An empty engine that is `owner`'s alone until `owner` is collected.

    The binding never frees an engine, so a service that made one for each design would grow.
    """
    try:
        engine = _idle.pop()
        engine.Text.Command("clear")
    except IndexError:
        engine = new_engine()
    weakref.finalize(owner, _idle.append, engine)
    return engine


def engine_error() -> type[Exception]:
    from opendssdirect import DSSException

    error: type[Exception] = DSSException
    return error


@contextmanager
def translated(make_error: Callable[[str], KernelvarError]) -> Iterator[None]:
    """Raise the engine's errors as ours, on one line."""
    try:
        yield
    except engine_error() as error:
        raise make_error(" ".join(str(error.args[-1]).split())) from None


def phasors(pairs: object) -> Phasors:
    """The engine gives complex numbers as real and imaginary parts in turn."""
    return np.array(pairs, dtype=np.float64).view(np.complex128)


def primitive_admittance(engine: Engine) -> Phasors:
    """The admittance matrix between the active element's conductors, in siemens."""
    flat = phasors(engine.CktElement.YPrim())
    size = round(flat.size**0.5)
    return flat.reshape(size, size).T
