"""Map files: where a rig keeps each quantity."""
