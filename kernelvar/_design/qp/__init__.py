"""The kernel QP and its solvers."""
