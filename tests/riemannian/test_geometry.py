import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import linalg
from scipy.spatial.transform import Rotation

import mixedimg as mi
from mixedimg.io.images._tensors import as_matrices
from validation.riemannian_numpy import apply

SPECTRA = st.sampled_from([(0, 0, 0), (0, 0, 1), (1, 1, 1), (-1, 0, 1), (0, 1e-9, 1), (0.3, -0.7, 0.5)])


def tensor(seed, logs, size=1.0):
    turn = Rotation.random(random_state=seed).as_matrix()
    return turn * np.exp(size * np.array(logs)) @ turn.T


def close(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-10 * np.abs(theirs).max() + 1e-14)


@pytest.mark.filterwarnings("ignore:logm result may be inaccurate")
@given(
    st.integers(0, 2**31), SPECTRA, SPECTRA, st.sampled_from([1e-6, 0.02, 0.1, 0.3, 1, 2.5]), st.sampled_from([1, 1e-9])
)
def test_against_scipy(seed, first, second, size, unit):
    A, B, V = (
        unit * tensor(seed, first, size),
        unit * tensor(seed + 1, second, size),
        unit * (tensor(seed + 2, second, 0.5) - np.eye(3)),
    )
    ratio = np.linalg.solve(A, B)
    close(mi.tensor_exp(A, V) / unit, A @ linalg.expm(np.linalg.solve(A, V)) / unit)
    close(mi.tensor_log(A, B) / unit, A @ linalg.logm(ratio).real / unit)
    close(mi.tensor_distance(A, B), np.linalg.norm(np.log(linalg.eigvalsh(B, A))))
    close(mi.tensor_geodesic(A, B, 0.3) / unit, A @ linalg.fractional_matrix_power(ratio, 0.3).real / unit)
    carry = linalg.sqrtm(ratio.T).real
    close(mi.tensor_transport(A, B, V) / unit, carry @ V @ carry.T / unit)
    close(mi.tensor_mean([A, B]) / unit, A @ carry.T / unit)
    close(mi.tensor_exp(A, mi.tensor_log(A, B)) / unit, B / unit)


def test_the_logarithm_keeps_its_relative_precision_near_the_identity():
    E = 2.0**-40 * np.array([[1, 2, 0], [2, 1, 3], [0, 3, -2]])
    np.testing.assert_allclose(mi.tensor_log(np.eye(3), np.eye(3) + E), E - E @ E / 2, rtol=1e-13, atol=1e-38)


@pytest.mark.parametrize("size", [0.01, 0.5, 4])
def test_the_mean_is_where_the_logarithms_cancel(size):
    rng = np.random.default_rng(0)
    Y = np.array([[tensor(3 * k + v, rng.uniform(-1, 1, 3), size) for v in range(3)] for k in range(9)])
    W = apply(lambda x: x**-0.5, mean := mi.tensor_mean(Y))
    assert np.abs(apply(np.log, W @ Y @ W).mean(axis=0)).max() < 1e-10
    np.testing.assert_array_equal(mi.tensor_mean([*Y, np.full((3, 3, 3), np.nan)]), mean)


def test_bad_matrices():
    for A, message in [
        (np.diag([1, 1, -1]), "positive definite"),
        (np.eye(2), "end in 3 x 3"),
        (np.tri(3), "not symmetric"),
    ]:
        with pytest.raises(mi.DataError, match=message):
            mi.tensor_distance(np.eye(3), A)


OBLIQUE = nib.affines.from_matvec(Rotation.from_rotvec([0.3, -0.2, 0.5]).as_matrix() * [1.0, 2.0, 3.5], [4, -9, 2])
A = np.array([[0.1, 0.05, -0.02], [0.0, -0.08, 0.04], [0.07, 0.01, 0.02]])


def warp(affine, convention, shape=(19, 7, 6)):
    """A quadratic warp in world coordinates, as each program would store it, and its Jacobian."""
    index = np.moveaxis(np.indices(shape), 0, -1)
    x = nib.affines.apply_affine(affine, index)
    u, J = x @ A.T + 0.002 * x[..., [1, 2, 0]] ** 2, np.eye(3) + A + 0.004 * x[..., None, :] * np.eye(3)[[1, 2, 0]]
    if convention.startswith("fsl"):
        scale = nib.affines.voxel_sizes(affine) * [-1 if np.linalg.det(affine) > 0 else 1, 1, 1]
        u = (u @ np.linalg.inv(affine[:3, :3]).T + index * (convention == "fsl-absolute")) * scale
    image = nib.Nifti1Image(u[:, :, :, None] * [-1, -1, 1] if convention == "ants" else u, affine)
    image.header.set_intent({"ants": 1007, "ras": 0}.get(convention, 2006))
    return image, J


@pytest.mark.parametrize("convention", ["ants", "fsl", "fsl-absolute", "ras"])
@pytest.mark.parametrize("affine", [OBLIQUE, OBLIQUE * [-1, 1, 1, 1], np.diag([2.0, 2, 2, 1])])
def test_analytic_warps(convention, affine):
    image, J = warp(affine, convention)
    tensors = mi.deformation_tensors(image, convention=None if convention in ("ants", "fsl") else convention)
    np.testing.assert_allclose(
        as_matrices(tensors.get_fdata()[:, :, :, 0]), apply(np.sqrt, np.swapaxes(J, -1, -2) @ J), atol=1e-10
    )
    np.testing.assert_allclose(mi.log_determinants(tensors).get_fdata(), np.log(np.linalg.det(J)), atol=1e-10)


def test_folds_are_counted_and_conventions_are_not_guessed():
    u = np.zeros((9, 4, 4, 3))
    u[4, :, :, 0] = 3
    with pytest.warns(mi.DataWarning, match="folds at 16 voxels"):
        tensors = mi.deformation_tensors(nib.Nifti1Image(u, np.eye(4)), convention="ras").get_fdata()
    assert np.isnan(tensors).any(axis=(1, 2, 3, 4)).nonzero()[0].tolist() == [5]
    for image, convention, message in [
        (warp(OBLIQUE, "ras")[0], None, "does not say which convention"),
        (warp(OBLIQUE, "fsl-absolute")[0], None, "may hold positions"),
        (warp(OBLIQUE, "fsl")[0], "ants", "contradicts"),
        (nib.Nifti1Image(u[..., :2], np.eye(4)), "ras", "three components"),
    ]:
        with pytest.raises(mi.DataError, match=message):
            mi.deformation_tensors(image, convention=convention)


@pytest.mark.parametrize("name", ["displacementfield", "displacementfield_no_premat"])
def test_a_field_of_fnirt_as_fslpy_reads_it(public_data, name):
    from fsl.data.image import Image
    from fsl.transform import fnirt

    folder = public_data / "fnirt"
    source, reference = (Image(str(folder / f"{which}.nii.gz")) for which in ("src", "ref"))
    field = fnirt.fromFnirt(fnirt.readFnirt(str(folder / f"{name}.nii.gz"), source, reference), "world", "world")
    voxels = np.argwhere(np.ones(reference.shape))
    moved = field.transform(voxels, "voxel", "world").reshape(*reference.shape, 3)
    J = np.stack(np.gradient(moved, axis=(0, 1, 2), edge_order=2), axis=-1) @ np.linalg.inv(
        reference.voxToWorldMat[:3, :3]
    )
    ours = mi.log_determinants(mi.deformation_tensors(folder / f"{name}.nii.gz")).get_fdata()
    np.testing.assert_allclose(np.exp(ours), np.linalg.det(J), rtol=1e-4)
    with pytest.raises(mi.DataError, match="spline coefficients"):
        mi.deformation_tensors(folder / "coefficientfield.nii.gz")
