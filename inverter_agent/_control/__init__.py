"""The agent and its tick: measure, decide, write the setpoint and report."""

from inverter_agent._control.agent import Agent

__all__ = ["Agent"]
