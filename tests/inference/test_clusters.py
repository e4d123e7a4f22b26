"""Clusters and TFCE against scipy's labelling."""

import itertools

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import ndimage

from mixedimg.inference._neighbourhood import Neighbourhood, lattice_graph, numbered


def lattice(mask, reach, extents=None):
    return Neighbourhood.of_graph(lattice_graph(numbered(mask), mask.sum(), reach), mask.ndim, "", mask, extents)


def summed(members, weights, reach):
    labels = ndimage.label(members, ndimage.generate_binary_structure(members.ndim, reach))[0]
    return np.bincount(labels.ravel(), (weights * members).ravel())[labels] * members


@given(
    st.integers(0, 2**31),
    st.sampled_from([(30,), (7, 8), (4, 5, 6)]),
    st.integers(1, 3),
    st.sampled_from([(0.5, 2.0), (1.0, 2.0), (0.7, 1.5)]),
    st.sampled_from([0, 1, 5]),
)
def test_against_labelling_at_every_height(seed, shape, reach, powers, decimals):
    rng, (E, H) = np.random.default_rng(seed), powers
    mask, extents = rng.random(shape) < 0.85, rng.uniform(0.5, 2, shape)
    heights = (2 * rng.normal(size=shape)).round(decimals).astype(np.float32) * mask
    graph, tfce, size = lattice(mask, reach, extents[mask]), np.zeros(shape), np.abs(heights).astype(float)
    for sign, (low, high) in itertools.product((1, -1), itertools.pairwise(np.unique([0, *size.ravel()]))):
        tfce += summed(sign * heights >= high, extents, reach) ** E * (high ** (H + 1) - low ** (H + 1)) / (H + 1)
    np.testing.assert_allclose(graph.enhanced(heights[mask], E, H), tfce[mask], rtol=1e-10)
    for mass, weights in ((False, extents), (True, extents * (size - 1.5))):
        expected = summed(heights > 1.5, weights, reach) + summed(heights < -1.5, weights, reach)
        np.testing.assert_allclose(graph.cluster_sizes(heights[mask], 1.5, mass=mass), expected[mask], rtol=1e-6)


def test_tfce_is_the_limit_of_nilearns_sum():
    utils = pytest.importorskip("nilearn.mass_univariate._utils")
    heights = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(10, 11, 12)), 1.2) * 12
    dh = np.abs(heights).max() / 1000
    theirs = utils.calculate_tfce(heights[..., None], ndimage.generate_binary_structure(3, 1), dh=dh)
    ours = lattice(np.ones(heights.shape, bool), 1).enhanced(heights.ravel(), 0.5, 2.0)
    # nilearn, like FSL, leaves out the factor dh.
    np.testing.assert_allclose(dh * np.abs(theirs).ravel(), ours, atol=0.01 * ours.max())
