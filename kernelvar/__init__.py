"""Kernel rules for the reactive power of solar inverters."""
