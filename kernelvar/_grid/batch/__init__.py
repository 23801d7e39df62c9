"""AC power flow for many scenarios at once, on the admittances that OpenDSS builds."""
