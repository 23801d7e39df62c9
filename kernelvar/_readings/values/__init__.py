"""From cells to numbers, instants and mean powers."""
