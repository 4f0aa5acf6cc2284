"""Laws learnt from measurements, and the uncertainty of their parameters."""
