"""What an installer runs: probing, commissioning and installing a curve.

Its doors are these modules, so that a command loads only the driver that it needs.
"""

__all__ = ["commission", "curve_install", "curve_inverter", "probe"]
