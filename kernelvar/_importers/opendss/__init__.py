"""Importing OpenDSS models."""
