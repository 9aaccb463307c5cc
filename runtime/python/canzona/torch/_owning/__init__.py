"""`Optimizer`, which keeps the parameters, the gradients and the state, and reduces the gradients."""
