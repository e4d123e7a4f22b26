# The public interface. Type checkers read this file, and so does __init__.py.
from ._errors import (
    ConvergenceWarning as ConvergenceWarning,
    DataError as DataError,
    DataWarning as DataWarning,
    FileError as FileError,
    FormulaError as FormulaError,
    FormulaWarning as FormulaWarning,
    InferenceWarning as InferenceWarning,
    MissingDataWarning as MissingDataWarning,
    MixedimgError as MixedimgError,
    MixedimgWarning as MixedimgWarning,
    ModelError as ModelError,
    RankWarning as RankWarning,
    SingularFitWarning as SingularFitWarning,
)
from ._load import load as load
from ._version import __version__ as __version__
from .aging._compare import (
    DeltaAgeAgreement as DeltaAgeAgreement,
    DeltaAgeComparison as DeltaAgeComparison,
    delta_age_agreement as delta_age_agreement,
)
from .aging._curve import AgeingCurve as AgeingCurve
from .aging._diffusion import diffusion_measures as diffusion_measures
from .aging._least_squares import LeastSquaresComparison as LeastSquaresComparison
from .aging._result import DeltaAge as DeltaAge
from .correction._result import CorrectedTest as CorrectedTest
from .density._fit import density_regression as density_regression
from .density._regions import DensityRegions as DensityRegions
from .density._result import DensityRegression as DensityRegression
from .formula._design import CAR1 as CAR1
from .io._regions import region_means as region_means
from .io._tables import read_table as read_table
from .lmm._emmeans import MarginalMeans as MarginalMeans
from .lmm._fit import Fit as Fit
from .lmm._model import LinearMixedModel as LinearMixedModel, lm as lm, lmer as lmer
from .lmm._result import anova as anova
from .lmm._status import Status as Status
from .lmm._test import HypothesisTest as HypothesisTest
from .maps._fit import lm_maps as lm_maps, lmer_maps as lmer_maps
from .maps._result import Maps as Maps
from .progression._bootstrap import ProgressionBootstrap as ProgressionBootstrap
from .progression._fit import progression_score as progression_score
from .progression._result import ProgressionScore as ProgressionScore
from .riemannian._cramer import cramer_test as cramer_test
from .riemannian._fit import riemannian_lmer as riemannian_lmer
from .riemannian._geometry import (
    tensor_distance as tensor_distance,
    tensor_exp as tensor_exp,
    tensor_geodesic as tensor_geodesic,
    tensor_log as tensor_log,
    tensor_mean as tensor_mean,
    tensor_transport as tensor_transport,
)
from .riemannian._result import RiemannianFit as RiemannianFit
from .riemannian._warps import deformation_tensors as deformation_tensors, log_determinants as log_determinants
from .simulation._ageing import simulate_ageing as simulate_ageing
from .simulation._density import simulate_densities as simulate_densities
from .simulation._progression import simulate_progression as simulate_progression
from .simulation._study import SimulatedStudy as SimulatedStudy, simulate_study as simulate_study
from .simulation._tensors import simulate_tensors as simulate_tensors
from .simulation._tracts import simulate_tracts as simulate_tracts
from .tracts._fit import frats as frats
from .tracts._result import Frats as Frats
from .tracts._test import TractTest as TractTest
