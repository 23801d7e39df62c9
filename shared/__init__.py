"""What the operator and the agents agree on: wire models, kernels, rules and the clock."""
