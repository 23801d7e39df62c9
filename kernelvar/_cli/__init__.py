"""The `kernelvar` command."""
