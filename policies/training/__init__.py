"""Makes the weights of the learned policies. Needs the `train` extra."""
