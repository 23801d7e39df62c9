"""The table that attaches inverters and meter ids to a feeder's sites."""
