import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import mixedimg as mi

EIGENVALUES = np.array([[1.7, 0.3, 0.2], [1, 0, 0], [2, 2, 2], [0, 0, 0], [np.nan, 1, 1]])
EXPECTED = {
    "FA": [np.sqrt(0.5 * (1.4**2 + 0.1**2 + 1.5**2) / (1.7**2 + 0.3**2 + 0.2**2)), 1, 0, 0, np.nan],
    "MD": [2.2 / 3, 1 / 3, 2, 0, np.nan],
    "RD": [0.25, 0, 2, 0, np.nan],
    "AD": [1.7, 1, 2, 0, np.nan],
}
COMPONENTS = {"fsl": "xx xy xz yy yz zz", "nifti": "xx xy yy xz yz zz", "mrtrix": "xx yy zz xy xz yz"}


def assert_expected(found):
    for name, values in EXPECTED.items():
        np.testing.assert_allclose(np.ravel(getattr(found[name], "dataobj", found[name])), values, atol=1e-7)


def test_eigenvalues_in_any_order_and_form():
    assert_expected(mi.diffusion_measures(eigenvalues=EIGENVALUES[:, [2, 0, 1]]))
    image = nib.Nifti1Image(EIGENVALUES.reshape(5, 1, 1, 3), np.eye(4))
    assert_expected(mi.diffusion_measures(eigenvalues=image))
    assert_expected(mi.diffusion_measures(eigenvalues=nib.four_to_three(image)))


@pytest.mark.parametrize("order", COMPONENTS)
def test_rotated_tensors_in_each_order(order):
    turn = Rotation.from_rotvec([0.3, -1.1, 0.7]).as_matrix()
    tensors = turn * EIGENVALUES[:, None] @ turn.T
    six = np.column_stack([tensors[:, "xyz".index(a), "xyz".index(b)] for a, b in COMPONENTS[order].split()])
    assert_expected(mi.diffusion_measures(tensors))
    assert_expected(mi.diffusion_measures(six, order=order))


def test_negative_eigenvalues_are_reported_or_clipped():
    with pytest.warns(mi.DataWarning, match="negative in 1 tensor"):
        assert mi.diffusion_measures(eigenvalues=[1, 0, -0.5])["FA"] > 1
    assert mi.diffusion_measures(eigenvalues=[1, 0, -0.5], clip=True)["FA"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tensors": np.ones((2, 6))}, "how its six components are ordered"),
        ({"tensors": np.ones((2, 5))}, "6 components"),
        ({"tensors": EIGENVALUES[:3]}, "not symmetric"),
        ({"eigenvalues": np.ones((2, 6))}, "end in 3"),
        ({}, "either tensors or"),
    ],
)
def test_doubtful_input_is_refused(arguments, message):
    with pytest.raises(mi.DataError, match=message):
        mi.diffusion_measures(**arguments)


@pytest.mark.parametrize(("file", "order"), [("ortho_tensor.nii.gz", "fsl"), ("ortho_DT.nii.gz", None)])
def test_fa_equals_that_of_fsl(public_data, file, order):
    folder = public_data / "tensors"
    with pytest.warns(mi.DataWarning, match="634 tensors"):
        found = mi.diffusion_measures(folder / file, order=order)["FA"]
    expected = nib.load(folder / "ortho_FA.nii.gz")
    np.testing.assert_allclose(found.get_fdata(), expected.get_fdata(), atol=1e-5)
    np.testing.assert_allclose(found.affine, expected.affine, atol=1e-4)


def test_a_wrong_order_is_noticed(public_data):
    with pytest.warns(mi.DataWarning, match="another order"):
        mi.diffusion_measures(public_data / "tensors" / "ortho_tensor.nii.gz", order="nifti")
    with pytest.raises(mi.DataError, match="contradicts"):
        mi.diffusion_measures(public_data / "tensors" / "ortho_DT.nii.gz", order="fsl")
