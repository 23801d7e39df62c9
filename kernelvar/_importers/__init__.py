"""Other tools' models, turned into feeders. Only local commands come here, never the API."""

from kernelvar._importers.reader import import_model, load_model

__all__ = ["import_model", "load_model"]
