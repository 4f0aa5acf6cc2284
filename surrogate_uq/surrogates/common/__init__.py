"""What the families share: runs, scales, polynomials, fitted functions and validation."""
