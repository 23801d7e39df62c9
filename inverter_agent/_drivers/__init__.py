"""The built-in drivers, and how one is chosen."""
