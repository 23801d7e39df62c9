"""The feeder file, its linear model and its AC power flow."""
