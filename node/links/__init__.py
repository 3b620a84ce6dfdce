"""What a node has measured of its neighbours, and each link's fit.

The steps of the fit treat every link alone, and both its ends alike.
"""
