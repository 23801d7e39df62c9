"""SunSpec discovery, measurements and var control."""
