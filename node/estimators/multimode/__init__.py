"""The default estimator. `docs/algorithms.md` describes the method and numbers its equations.

Start with `estimator.py`, which is one round, and then `locator.py`, which is one node's update.

A node's state is its position and, where links carry one, a bias in metres. Arrays have the nodes
on their last axis, which keeps numpy's loops long. Shapes are given in these letters:

    N  nodes of the batch     n  nodes that are being worked on     D  coordinates
    E  links of the batch     L  links of one node                  P  numbers in a state
    M  modes of a belief      K  candidate places of one node       S  simulated errors
"""
