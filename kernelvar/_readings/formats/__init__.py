"""Telling a file's format, and the formats that have a standard."""
