"""Other tools' models, turned into feeders. Only local commands come here, never the API."""

from kernelvar._importers.reader import import_model, read_feeder

__all__ = ["import_model", "read_feeder"]
