"""The operator: REST API, store, scheduled designs and dashboard."""
