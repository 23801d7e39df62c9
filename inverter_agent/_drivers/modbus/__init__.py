"""Modbus links and register encodings."""
