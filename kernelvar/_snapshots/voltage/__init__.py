"""Measured voltages: their base, their faults and their place in snapshots."""
