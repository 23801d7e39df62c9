"""Other tools' models, turned into feeders. Only local commands come here, never the API."""
