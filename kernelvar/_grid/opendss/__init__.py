"""AC power flow by OpenDSS, one operating point at a time."""
