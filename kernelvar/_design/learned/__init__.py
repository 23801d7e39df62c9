"""The default method: rules trained through the clip, in open or in closed loop."""
