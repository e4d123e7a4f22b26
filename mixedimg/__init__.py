"""Mixed models from R formulas, on a table or at every voxel.

The names in ``__all__`` are the public interface. Each is imported when it is first used.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from mixedimg._version import __version__

if _TYPE_CHECKING:
    from mixedimg._errors import (
        ConvergenceWarning,
        DataError,
        DataWarning,
        FileError,
        FormulaError,
        FormulaWarning,
        InferenceWarning,
        MissingDataWarning,
        MixedimgError,
        MixedimgWarning,
        ModelError,
        RankWarning,
        SingularFitWarning,
    )
    from mixedimg._load import load
    from mixedimg.aging._compare import DeltaAgeAgreement, DeltaAgeComparison, delta_age_agreement
    from mixedimg.aging._curve import AgeingCurve
    from mixedimg.aging._diffusion import diffusion_measures
    from mixedimg.aging._least_squares import LeastSquaresComparison
    from mixedimg.aging._result import DeltaAge
    from mixedimg.correction._result import CorrectedTest
    from mixedimg.formula._design import CAR1
    from mixedimg.io._regions import region_means
    from mixedimg.io._tables import read_table
    from mixedimg.lmm._emmeans import MarginalMeans
    from mixedimg.lmm._fit import Fit
    from mixedimg.lmm._model import LinearMixedModel, lm, lmer
    from mixedimg.lmm._result import anova
    from mixedimg.lmm._status import Status
    from mixedimg.lmm._test import HypothesisTest
    from mixedimg.maps._fit import lm_maps, lmer_maps
    from mixedimg.maps._result import Maps
    from mixedimg.simulation._ageing import simulate_ageing
    from mixedimg.simulation._study import SimulatedStudy, simulate_study

_HOMES = {
    "_errors": (
        "ConvergenceWarning DataError DataWarning FileError FormulaError FormulaWarning MissingDataWarning "
        "InferenceWarning MixedimgError MixedimgWarning ModelError RankWarning SingularFitWarning"
    ),
    "_load": "load",
    "aging._compare": "DeltaAgeAgreement DeltaAgeComparison delta_age_agreement",
    "aging._curve": "AgeingCurve",
    "aging._diffusion": "diffusion_measures",
    "aging._least_squares": "LeastSquaresComparison",
    "aging._result": "DeltaAge",
    "correction._result": "CorrectedTest",
    "formula._design": "CAR1",
    "io._regions": "region_means",
    "io._tables": "read_table",
    "lmm._emmeans": "MarginalMeans",
    "lmm._fit": "Fit",
    "lmm._model": "LinearMixedModel lm lmer",
    "lmm._result": "anova",
    "lmm._status": "Status",
    "lmm._test": "HypothesisTest",
    "maps._fit": "lm_maps lmer_maps",
    "maps._result": "Maps",
    "simulation._ageing": "simulate_ageing",
    "simulation._study": "SimulatedStudy simulate_study",
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}
__all__ = ["__version__", *sorted(_HOME_OF)]  # noqa: PLE0604


def __getattr__(name: str) -> object:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'mixedimg' has no attribute {name!r}")
    return getattr(_import_module(f"mixedimg.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
