import numpy as np

from node.channel.walls import crosses


def test_walls_block_the_paths_that_a_linear_solve_says_they_cut():
    start, end = np.random.default_rng(2).uniform(0, 10, (2, 300, 2))
    first, second = np.array([2.0, 3.0]), np.array([8.0, 6.0])
    system = np.stack([end - start, np.broadcast_to(first - second, end.shape)], axis=-1)
    shares = np.linalg.solve(system, (first - start)[..., None])[..., 0]
    cut = ((shares > 0) & (shares < 1)).all(axis=1)
    assert cut.any() and (crosses(np.r_[first, second][None], start, end) == cut).all()


def test_the_joint_of_two_walls_does_not_leak():
    walls_m = np.array([[0.0, 0, 1, 0], [1, 0, 2, 0]])
    assert crosses(walls_m, np.array([[1.0, -1]]), np.array([[1.0, 1]])).all()
