"""Hosting capacity: how much PV a feeder can take before its voltage leaves the band."""

from kernelvar._hosting.result import SCOPE, Hosting
from kernelvar._hosting.search import Capacity
from kernelvar._hosting.study import CONTROLLERS, hosting
from kernelvar._hosting.trial import Cause, Trial

__all__ = ["CONTROLLERS", "SCOPE", "Capacity", "Cause", "Hosting", "Trial", "hosting"]
