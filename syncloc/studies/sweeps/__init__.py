"""Monte Carlo sweeps: scenario keys × algorithms × seeds, on local cores or a cluster."""
