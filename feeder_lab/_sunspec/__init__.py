"""Simulated inverters and meters as SunSpec Modbus TCP devices."""
