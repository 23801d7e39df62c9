"""What an installer runs: probing, commissioning and installing a curve."""
