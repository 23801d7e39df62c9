"""Meter readings: reading files, and aligning them for design."""
