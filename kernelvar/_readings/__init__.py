"""Meter readings: from files and frames to one checked table."""
