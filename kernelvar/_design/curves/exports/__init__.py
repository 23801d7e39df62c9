"""Volt-var curves in the forms that other tools take."""
