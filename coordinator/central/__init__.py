"""The solver that sees all measurements at once. `docs/baselines.md` describes the method.

Start with `solver.py`. Costs here are χ², that is −2 ln p, where those of `multimode` are −ln p.
"""
