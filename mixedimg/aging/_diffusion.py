"""Scalar measures of diffusion tensors: Eq. 3 to 5 of Masaki (2014), with FA scaled to reach one."""

from __future__ import annotations

from typing import Any

import numpy as np

from mixedimg._errors import DataError, DataWarning, choice, counted, warn
from mixedimg._types import Array
from mixedimg.io._image import read_components

# Where each entry of the 3 x 3 matrix is among the six components.
_ORDERS = {
    "fsl": [[0, 1, 2], [1, 3, 4], [2, 4, 5]],
    "nifti": [[0, 1, 3], [1, 2, 4], [3, 4, 5]],
    "mrtrix": [[0, 3, 4], [3, 1, 5], [4, 5, 2]],
}
_ASK_ORDER = "order='fsl' (xx xy xz yy yz zz), 'nifti' (xx xy yy xz yz zz) or 'mrtrix' (xx yy zz xy xz yz)"


def _eigenvalues(values: Array, name: str, order: str | None) -> Array:
    if values.shape[-1:] == (6,):
        if order is None:
            raise DataError(f"{name} does not say how its six components are ordered. Give {_ASK_ORDER}.")
        values = values[..., _ORDERS[order]]
    if values.shape[-2:] != (3, 3):
        raise DataError(f"{name} has shape {values.shape}, but tensors end in 6 components or in 3 x 3.")
    known = np.asarray(np.isfinite(values).all(axis=(-2, -1)))
    tensors = np.where(known[..., None, None], values, 0.0)
    if (
        np.abs(tensors - np.swapaxes(tensors, -1, -2)) > 1e-5 * np.abs(tensors).max(axis=(-2, -1), keepdims=True)
    ).any():
        raise DataError(f"The matrices of {name} are not symmetric. If they are eigenvalues, pass eigenvalues=.")
    return np.where(known[..., None], np.linalg.eigvalsh(tensors), np.nan)


def diffusion_measures(
    tensors: Any = None, *, eigenvalues: Any = None, order: str | None = None, clip: bool = False
) -> dict[str, Any]:
    """Fractional anisotropy and the mean, radial and axial diffusivity: ``"FA"``, ``"MD"``, ``"RD"`` and ``"AD"``.

    They are images if the input is, and otherwise arrays. A tensor of zeros has an FA of zero.

    Parameters
    ----------
    tensors
        An image with six components or its path, or an array that ends in 6 or in 3 x 3.
    eigenvalues
        In place of tensors, and in any order: an image with three volumes, a list of three images, or an
        array that ends in 3.
    order
        Of six components: ``"fsl"`` (xx xy xz yy yz zz), ``"nifti"`` (xx xy yy xz yz zz, as ANTs and DTI-TK
        write) or ``"mrtrix"`` (xx yy zz xy xz yz). It is never guessed, but is known for an image with
        NIfTI's symmetric-matrix intent.
    clip
        Whether to set negative eigenvalues to zero. If not, FA can exceed one there, as in FSL.
    """
    if (tensors is None) == (eigenvalues is None):
        raise DataError("Give either tensors or eigenvalues=.")
    order = None if order is None else choice("order", order, list(_ORDERS))
    values, name, space, symmetric = read_components(eigenvalues if tensors is None else tensors)
    if symmetric and order not in (None, "nifti"):
        raise DataError(f"{name} declares NIfTI's order of components, which contradicts order={order!r}.")
    if tensors is not None:
        values = _eigenvalues(values, name, "nifti" if symmetric else order)
    elif values.shape[-1:] != (3,):
        raise DataError(f"{name} has shape {values.shape}, but eigenvalues end in 3.")
    values = np.sort(np.where(np.isfinite(values).all(axis=-1, keepdims=True), values, np.nan), axis=-1)
    if negative := int(np.sum(values[..., 0] < -1e-12 * np.abs(values[..., 2]))):
        share = negative / np.sum(np.abs(values).sum(axis=-1) > 0)
        hint = " So many suggest another order of components." if share > 0.3 and tensors is not None else ""
        if hint or not clip:
            warn(
                f"An eigenvalue is negative in {counted(negative, 'tensor')} ({share:.1%}) of {name}.{hint}",
                DataWarning,
            )
    values = np.maximum(values, 0.0) if clip else values
    mean, size = values.mean(axis=-1), np.sum(values**2, axis=-1)
    anisotropy = np.sqrt(1.5 * np.sum((values - mean[..., None]) ** 2, axis=-1) / np.where(size == 0, 1.0, size))
    measures = {"FA": anisotropy, "MD": mean, "RD": values[..., :2].mean(axis=-1), "AD": values[..., 2]}
    return {key: found if space is None else space.wrap(found.ravel()) for key, found in measures.items()}
