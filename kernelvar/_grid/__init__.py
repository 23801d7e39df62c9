"""The feeder's physics: sensitivities, AC power flow and calibration."""
