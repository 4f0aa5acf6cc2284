"""The Gaussian-process engine, and the estimator built on it."""
