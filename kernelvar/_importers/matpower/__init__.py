"""Importing MATPOWER cases."""
