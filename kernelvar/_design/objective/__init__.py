"""What is minimised, its scenarios, and its optimum with full knowledge."""
