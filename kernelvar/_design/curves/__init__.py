"""Tuned IEEE 1547 volt-var curves, trained on the loop that the rules are trained on."""
