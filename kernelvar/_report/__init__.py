"""The backtest report, and the look and charts that the dashboard shares with it."""
