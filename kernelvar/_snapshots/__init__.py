"""From a table of readings to aligned, screened and filled arrays."""
