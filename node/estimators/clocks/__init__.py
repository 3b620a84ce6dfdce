"""The clock synchronisers of the papers. `docs/baselines.md` describes them."""
