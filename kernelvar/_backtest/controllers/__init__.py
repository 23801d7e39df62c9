"""The controllers that a backtest compares."""
