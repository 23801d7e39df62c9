"""How each feeder is doing: one list of alerts for the pages, the API and the metrics."""
