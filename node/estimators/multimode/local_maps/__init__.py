"""Where anchors cannot start a region, it builds a map in coordinates of its own, and aligns it.

`seeding` starts a map, `maps` grows it, `control_points` spreads the nodes that have a place in
both frames, `alignment` fits the transform to them, and `priors` hands the result to the node.
"""
