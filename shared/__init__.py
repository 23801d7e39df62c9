"""What all packages agree on: messages, rules, the control law, the clock, and file handling."""
