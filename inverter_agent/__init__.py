"""The agent that runs beside one inverter."""
