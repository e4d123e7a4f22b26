import numpy as np
import pytest
from scipy import ndimage, stats

import mixedimg as mi
from mixedimg.inference._random_field import Field, euler_densities, lattice_resels, mesh_resels
from validation.corrections import BALL, smooth_fields, visits
from validation.studies import flat_mesh


def test_resels_of_a_box_a_shell_and_a_sheet():
    a, b, c = 9 / 2, 11 / 3, 4 / 4
    box, fwhm = np.ones((10, 12, 5), bool), np.array([2.0, 3, 4])
    np.testing.assert_allclose(lattice_resels(box, fwhm), [1, a + b + c, a * b + b * c + a * c, a * b * c])
    box[4:6, 4:6, 2] = False
    assert lattice_resels(box, fwhm)[0] == 2
    np.testing.assert_allclose(mesh_resels(flat_mesh(11, 21), 5.0), [1, 6, 8, 0])


def test_densities_tend_to_those_of_a_gaussian_field():
    z, c = np.array([2.5, 4.0]), 4 * np.log(2)
    hermite = [1, z, z**2 - 1]
    gaussian = [c ** (d / 2) / (2 * np.pi) ** ((d + 1) / 2) * hermite[d - 1] * np.exp(-(z**2) / 2) for d in (1, 2, 3)]
    np.testing.assert_allclose(euler_densities(2 * stats.norm.sf(z), 1, 1e6)[1:], 2 * np.array(gaussian), rtol=1e-3)


@pytest.mark.parametrize(("k", "df"), [(1, 12), (3, 15)])
def test_the_expected_number_of_clusters_of_simulated_f_fields(k, df):
    rng, counts = np.random.default_rng(0), []
    for _ in range(60):
        noise = ndimage.gaussian_filter(rng.normal(size=(k + df, 128, 128)), (0, 3.5, 3.5), mode="wrap")
        F = np.mean(noise[:k] ** 2, axis=0) / np.mean(noise[k:] ** 2, axis=0)
        counts.append(ndimage.label(stats.f.isf(0.01, k, df) < F, np.ones((3, 3)))[1])
    fwhm = np.full(2, 3.5 * np.sqrt(8 * np.log(2)))
    field = Field(fwhm, lattice_resels(np.ones((128, 128), bool), fwhm), k, df, 2)
    assert np.mean(counts) == pytest.approx(field.expected_clusters(np.array([0.01]))[0], rel=0.1)


def test_smoothness_is_in_millimetres_by_axis(time):
    corrected = time.correct("rft-peak")
    np.testing.assert_allclose(corrected.fwhm, [6, 6, 9], rtol=0.04)
    np.testing.assert_allclose(corrected.resels, lattice_resels(BALL, corrected.fwhm / [2, 2, 3]))
    assert (corrected.p.get_fdata() <= time.correct("bonferroni").p.get_fdata())[BALL].all()


def test_each_test_gets_the_smoothness_of_the_noise_that_it_rests_on():
    rng = np.random.default_rng(0)
    table, _ = visits(60, rng)
    Y = 5 * smooth_fields(60, rng)[table["subject"]] + rng.normal(size=(len(table), *BALL.shape))
    maps = mi.lmer_maps("y ~ time + group + (1 | subject)", table, images=Y, mask=BALL)
    np.testing.assert_allclose(maps.test("group").correct("rft-peak").fwhm, 3, rtol=0.08)
    assert maps.test("time").correct("rft-peak").fwhm.max() < 1


def test_cluster_p_follows_fristons_formula():
    field = Field(np.full(3, 4.0), np.array([0, 0, 0, 500.0]), 1, 1e6, 1)
    u, voxels, k = stats.norm.isf(0.001), 500 * 4**3, np.array([20.0, 60])
    density = (4 * np.log(2)) ** 1.5 / (2 * np.pi) ** 2 * (u**2 - 1) * np.exp(-(u**2) / 2)
    beta = (0.75 * np.sqrt(np.pi) * 500 * density / (voxels * 0.001)) ** (2 / 3)
    expected = 1 - np.exp(-500 * density * np.exp(-beta * k ** (2 / 3)))
    np.testing.assert_allclose(np.exp(field.cluster_log_p(k, 0.001)), expected, rtol=1e-3)
