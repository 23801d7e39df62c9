"""The feeder file: its schema, validation, topology and site table."""
