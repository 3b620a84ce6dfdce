"""The results of the source papers, as studies on top of sweeps."""
