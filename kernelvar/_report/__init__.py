"""The reports, and the look and charts that the dashboard shares with them."""
