"""What every estimator of ours assumes: measurements, their errors, and the priors on a state."""
