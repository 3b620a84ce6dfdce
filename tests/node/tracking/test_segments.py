import numpy as np
import pytest

from node.tracking.segments import Segments


@pytest.mark.parametrize(
    "counts",
    [[3], [1, 4, 2], [6] * 30, [5, 6, 7] * 10, [200] + [1] * 30],
    ids=["one", "few", "equal", "padded", "too uneven to pad"],
)
def test_products_are_those_of_a_plain_loop(counts):
    random = np.random.default_rng(1)
    owner = np.repeat(np.arange(len(counts)), counts)
    left, right = random.normal(size=(len(owner), 5)), random.normal(size=(len(owner), 3))
    matrices = random.normal(size=(len(counts), 5, 3))
    segments = Segments(7 + 2 * owner)
    sums = [left[owner == at].T @ right[owner == at] for at in range(len(counts))]
    products = [matrices[at] @ vector for at, vector in zip(owner, right, strict=True)]
    assert np.allclose(segments.outer_sums(left, right), sums)
    assert np.allclose(segments.products(matrices, right), products)
