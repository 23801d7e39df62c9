"""The linear model: voltage sensitivities and a loss matrix."""
