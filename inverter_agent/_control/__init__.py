"""The tick: measure, decide, write the setpoint and report."""
