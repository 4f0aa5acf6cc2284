"""What drives the output: Sobol' indices, Shapley effects, main effects and screening."""
