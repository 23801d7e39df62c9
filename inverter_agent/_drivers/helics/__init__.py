"""A HELICS federate, and the clock that its federation drives."""
