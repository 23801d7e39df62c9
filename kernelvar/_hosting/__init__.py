"""Hosting capacity: how much PV a feeder can take before its voltage leaves the band."""
