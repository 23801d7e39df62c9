"""Rule design: the objective, the kernel QP, and the choice of kernel and scenarios."""
