"""Importing pandapower networks."""
