"""A simulated feeder with meters and inverters, and the demo."""
