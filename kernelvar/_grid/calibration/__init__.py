"""Fitting the grid model, the supply and the sensors to measured voltages."""
