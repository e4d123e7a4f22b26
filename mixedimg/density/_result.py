"""The result of ``density_regression`` for one region."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from mixedimg._citations import Citations
from mixedimg._distributions import log_chi2_tail, log_f_tail, t_quantile
from mixedimg._errors import FormulaError, MixedimgError, ModelError, choice, counted, listing, require_level
from mixedimg._linalg import orthonormalise
from mixedimg._summary import Summary, TextTable
from mixedimg._types import Array, PathLike
from mixedimg.analysis._describe import is_categorical, variables_of
from mixedimg.analysis._result import Analysis
from mixedimg.density import _shape
from mixedimg.density._logit import Logit, probabilities
from mixedimg.formula._hypothesis import independent_rows, read_stacked
from mixedimg.io._export import Entry
from mixedimg.io._space import Single
from mixedimg.lmm._test import HypothesisTest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mixedimg.lmm._fit import Fit
    from mixedimg.plotting._page import Page

_CENTILES = (0.005, 0.025, 0.1, 0.5, 0.9, 0.975, 0.995)
_VANISHING = 1e-6  # a fitted probability below which a coefficient is on its way to infinity


class State(NamedTuple):
    """Step 1. Step 2 is quick, and is done again after loading."""

    means: Array
    sd: float
    mixing: Array
    history: Array
    converged: bool
    criteria: pd.DataFrame
    values: Array  # of each scan
    scan_means: Array
    voxels: int
    edges: Array
    counts: Array  # (scans, bins), for figures
    reference: int
    normalised: bool
    direct: bool
    notes: list[str]


class DensityRegression(Analysis):
    """The result of :func:`density_regression`. Components are numbered from 1, in the order of their means.

    Methods that take ``new`` take a table of covariates, or a dictionary of them; by default the scans' own. With a
    ``level`` they add the columns ``NAME_lower`` and ``NAME_upper``, from the sandwich covariance by the delta method.
    Values are normalised ones unless that was turned off, and limits take the components as known.
    """

    _KIND, _TITLE = "density-regression", "Density regression"
    _state: State

    @staticmethod
    def _record(fields: dict[str, Any]) -> State:
        return State(**fields)

    @cached_property
    def _step_2(self) -> tuple[Logit, list[str]]:
        design, state = self._study.design, self._state
        seen = state.values > 0
        X, clusters = (
            design.fixed.X[seen],
            (design.groupings[0].codes if design.groupings else np.arange(len(seen)))[seen],
        )
        if not (kept := orthonormalise(X)[2]).all() or len(X) < X.shape[1] + 2:
            raise ModelError(
                f"The {len(X)} scans with values cannot estimate "
                f"{listing(np.array(design.fixed.names)[~kept]) or 'the model'}."
            )
        logit = Logit(X, state.mixing[seen], state.reference - 1, clusters)
        if logit.converged and logit.fitted.min() > _VANISHING * min(1.0, 1e3 / state.values.max()):
            return logit, []
        count = state.values[seen, None]
        note = (
            f"Component {logit.fitted.min(axis=0).argmin() + 1} has a probability of zero for part of the design, "
            "which makes its log odds infinite. Step 2 adds half a voxel to each component of each scan, so those "
            "coefficients show a direction, and their size depends on that choice."
        )
        return Logit(
            X, (state.mixing[seen] * count + 0.5) / (count + 0.5 * len(state.means)), state.reference - 1, clusters
        ), [note]

    @property
    def _notes(self) -> list[str]:
        return [*self._state.notes, *self._step_2[1]]

    @property
    def _numbers(self) -> pd.Index:
        return pd.RangeIndex(1, len(self._state.means) + 1, name="component")

    @property
    def mixing(self) -> pd.DataFrame:
        """Each scan's mixing probabilities, by the table's rows."""
        return pd.DataFrame(self._state.mixing, self._study.design.index, self._numbers, copy=True)

    @property
    def components(self) -> pd.DataFrame:
        """Each component's ``mean`` and ``sd``, and its ``share``: the mean of the scans' probabilities."""
        return pd.DataFrame(
            {"mean": self._state.means, "sd": self._state.sd, "share": self.mixing.mean()}, self._numbers
        )

    @property
    def criteria(self) -> pd.DataFrame:
        """The ``loglik``, ``aic`` and ``bic`` of each number of components that was tried."""
        return self._state.criteria.copy()

    @property
    def loglik(self) -> float:
        """The log-likelihood of step 1."""
        return float(self._state.history[-1])

    @property
    def history(self) -> Array:
        """That log-likelihood after each cycle of EM."""
        return self._state.history.copy()

    @property
    def converged(self) -> bool:
        """Whether EM reached an optimum."""
        return self._state.converged

    def _test(self, label: str, L: Array, d: Array, se: str) -> HypothesisTest:
        sandwich, logit, q = choice("se", se, ["sandwich", "model"]) == "sandwich", self._step_2[0], len(L)
        estimate, V = L @ logit.beta.ravel(), L @ logit.covariance(sandwich) @ L.T
        errors, eta = np.sqrt(np.diag(V)), logit.sandwich_df(L) if sandwich else np.inf
        df = eta - q + 1
        if not df > 0:
            raise ModelError(
                f"Too few subjects bear on {label} for a sandwich test of {counted(q, 'constraint')}. Use fewer "
                "components, or merge a level that has only a subject or two."
            )
        scaled = (estimate - d) / errors
        wald = np.array([scaled @ np.linalg.solve(V / np.outer(errors, errors), scaled)])
        values = {"estimate": estimate, "se": errors} if q == 1 else {"estimate": estimate[None], "se": errors[None]}
        values |= {"num_df": np.array([float(q)]), "df": np.array([df])}
        if sandwich:
            values |= {"stat": wald * df / (eta * q), "log_p": log_f_tail(wald * df / (eta * q), q, values["df"])}
        else:
            values |= {"stat": wald, "log_p": log_chi2_tail(wald, values["num_df"])}
        kind, values["stat"] = ("t", scaled) if q == 1 else ("F" if sandwich else "chi2", values["stat"])
        return HypothesisTest(label, "sandwich" if sandwich else "model-based", kind, Single(), values)

    def coef_table(self, se: str = "sandwich") -> pd.DataFrame:
        """The log odds of each component against the reference: estimate, se, df, t and p of each coefficient.

        ``se="model"`` gives the paper's standard errors, which take each scan as a single draw and are far too large.
        """
        index = pd.MultiIndex.from_product(
            [self._numbers.drop(self._state.reference), self._study.design.fixed.names],
            names=["component", "coefficient"],
        )
        rows = []
        for L in np.eye(len(index))[:, None]:
            try:
                test = self._test("", L, np.zeros(1), se)
                rows.append([test.estimate, test.se, test.df, test.stat, test.p])
            except ModelError:  # one subject alone determines it
                rows.append([(L @ self._step_2[0].beta.ravel()).item(), *[np.nan] * 4])
        return pd.DataFrame(rows, index, ["estimate", "se", "df", "t", "p"])

    def test(self, hypothesis: Any, *, component: int | None = None, se: str = "sandwich") -> HypothesisTest:
        """Test a term, a coefficient or equations, as for :meth:`Fit.test`, for all components together or for one.

        The joint test asks whether the distribution changes at all, and does not depend on the reference.
        """
        others = [f"G{k}" for k in self._numbers.drop(self._state.reference)]
        if component is not None and f"G{component}" not in others:
            raise FormulaError(f"component must be one of {listing(name[1:] for name in others)}, not {component!r}.")
        label, C, d = read_stacked(
            hypothesis, self._study.design.fixed, others, None if component is None else f"G{component}"
        )
        C, b0 = independent_rows(C, d[None])
        return self._test(label, C.reshape(len(C), -1), b0[0], se)

    @cached_property
    def mean_fit(self) -> Fit:
        """The model of each scan's mean as measured: least squares, or with a random intercept for subjects."""
        from mixedimg.lmm._estimator import Settings
        from mixedimg.lmm._fit import Fit
        from mixedimg.lmm._identify import checked_estimator
        from mixedimg.lmm._solution import solve

        design = self._study.design
        design = (
            design if all(len(g.levels) < len(design.rows) for g in design.groupings) else replace(design, groupings=())
        )
        solution = solve(
            checked_estimator(design), Settings.choose(design), self._state.scan_means[None], {}, self._study.workers
        )
        if not solution.has_fit[0]:
            raise ModelError("The scans' means do not vary, so there is no test of them.")
        return Fit(solution)

    def anova(self, se: str = "sandwich") -> pd.DataFrame:
        """The joint test of each term: num_df, den_df, stat and p, and as ``p_mean`` that of the means."""
        rows = {}
        for term in self._study.design.fixed.terms():
            rows[term] = [np.nan] * 5
            with suppress(ModelError):  # each test says its reason when it is asked for by itself
                test = self.test(term, se=se)
                rows[term][:4] = test.num_df, test.df, test.stat ** (2 if test.kind == "t" else 1), test.p
            with suppress(ModelError):
                rows[term][4] = self.mean_fit.test(term).p
        return pd.DataFrame(list(rows.values()), list(rows), ["num_df", "den_df", "stat", "p", "p_mean"])

    def _at(
        self, new: Any, level: float | None, names: Any, f: Callable[[Array], Array], link: str = ""
    ) -> pd.DataFrame:
        """A function of the probabilities. With a ``link``, limits are found on the scale of its log or its logit."""
        (table, X), logit, reference = self._study.encode(new), self._step_2[0], self._state.reference - 1
        p = probabilities(X, logit.beta, reference)
        found = pd.DataFrame(estimate := f(p), table.index, names)
        if level is None:
            return found
        require_level(level)
        forward, back = {"log": (np.log, np.exp), "logit": (special.logit, special.expit)}.get(
            link, (np.asarray, np.asarray)
        )
        known, size = np.isfinite(X).all(axis=1), len(logit.beta)
        with np.errstate(divide="ignore", invalid="ignore"):  # a density may underflow
            moved = (np.exp(1e-5 * np.eye(size + 1)[k]) for k in np.delete(np.arange(size + 1), reference))
            slopes = np.stack(
                [
                    np.subtract(*(forward(f(q / q.sum(axis=1, keepdims=True))) for q in (p * g, p / g))) / 2e-5
                    for g in moved
                ],
                axis=2,
            )
            V = np.einsum(
                "ra,kalb,rb->rkl", X, logit.covariance(True).reshape(size, X.shape[1], size, -1), X, optimize=True
            )
            # A row has the fewest degrees of freedom of its log odds.
            distinct, which = np.unique(X[known], axis=0, return_inverse=True)
            df = np.full(len(X), np.nan)
            df[known] = np.array([min(logit.sandwich_df(np.kron(k, x)[None]) for k in np.eye(size)) for x in distinct])[
                which.ravel()
            ]
            margin = t_quantile(level, df)[:, None] * np.sqrt(
                np.einsum("rjk,rkl,rjl->rj", np.nan_to_num(slopes), V, np.nan_to_num(slopes))
            )
            limits = [
                pd.DataFrame(back(forward(estimate) + sign * margin), table.index, [f"{name}_{side}" for name in names])
                for sign, side in ((-1, "lower"), (1, "upper"))
            ]
        return pd.concat([found, *limits], axis=1)

    def probabilities(self, new: Any = None, *, level: float | None = None) -> pd.DataFrame:
        """Eq. 6: the mixing probabilities."""
        return self._at(new, level, self._numbers, np.asarray, "logit")

    def moments(self, new: Any = None, *, level: float | None = None) -> pd.DataFrame:
        """Eq. 9 to 12: the ``mean``, ``variance``, ``skewness`` and excess ``kurtosis``."""
        return self._at(
            new, level, list(_shape.MOMENTS), lambda p: _shape.moments(p, self._state.means, self._state.sd)
        )

    def centiles(self, new: Any = None, at: Any = _CENTILES, *, level: float | None = None) -> pd.DataFrame:
        """Eq. 15: a column for each probability ``at``."""
        if not (((levels := _numbers(at)) > 0) & (levels < 1)).all():
            raise MixedimgError(f"at must be probabilities between 0 and 1, not {at!r}.")
        return self._at(
            new, level, levels.tolist(), lambda p: _shape.centiles(p, self._state.means, self._state.sd, levels)
        )

    def density(self, new: Any = None, at: Any = None, *, level: float | None = None) -> pd.DataFrame:
        """Eq. 8: a column for each value ``at``, by default 201 that span the distribution."""
        means, sd = self._state.means, self._state.sd
        points = np.linspace(means[0] - 5.0 * sd, means[-1] + 5.0 * sd, 201) if at is None else _numbers(at)
        return self._at(new, level, points.tolist(), lambda p: _shape.density(p, means, sd, points), "log")

    def _size(self) -> str:
        state = self._state
        method = f"{'direct' if state.direct else 'indirect'} method, {'' if state.normalised else 'not '}normalised"
        return (
            f"{counted(state.voxels, 'voxel')}; {len(state.means)} components ({method}); reference {state.reference}"
        )

    def summary(self) -> Summary:
        """The components, the coefficients, and each term's test beside that of the means."""

        def table(title: str, frame: pd.DataFrame) -> TextTable:
            rows = [
                [f"{x:.4g}" if isinstance(x, float) else str(x) for x in row]
                for row in frame.reset_index().to_numpy(object)
            ]
            return TextTable(
                title, [[name or "" for name in (*frame.index.names, *frame.columns)], *rows], frame.index.nlevels
            )

        criteria = self.criteria.map("{:,.1f}".format)
        parts = {
            "Number of components": criteria,
            "Components": self.components,
            "Log odds, with sandwich errors": self.coef_table(),
        }
        parts["Terms; p_mean is the ordinary test of the scans' means"] = self.anova()
        return Summary(
            [
                self._heading(self._size()),
                *(table(title, frame) for title, frame in parts.items() if len(frame)),
                "\n".join(self._notes),
            ]
        )

    def _along(self, covariate: str | None) -> tuple[str, pd.DataFrame, bool]:
        """Rows that vary one covariate, with the others at their mean or their commonest level."""
        variables = variables_of(self._study.design)
        if (covariate := next(iter(variables), None) if covariate is None else covariate) not in variables:
            raise ModelError(
                f"covariate must be one of the formula's ({listing(variables) or 'it has none'}), not {covariate!r}."
            )
        own, typical = (
            variables[covariate],
            {name: x.mode().iloc[0] if is_categorical(x) else x.mean() for name, x in variables.items()},
        )
        few = is_categorical(own) or own.nunique() <= 8
        values = own.drop_duplicates().sort_values() if few else own.quantile(np.linspace(0, 1, 25))
        return (
            str(covariate),
            pd.DataFrame(typical | {covariate: values.to_numpy()}).set_axis(values.to_numpy()),
            is_categorical(own),
        )

    def plot(self, covariate: str | None = None, *, level: float = 0.95) -> Figure:
        """Probabilities, centiles and moments over a covariate, by default the first: Figures 3 to 5 of the paper."""
        from mixedimg.plotting._density import curves_figure

        name, rows, categorical = self._along(covariate)
        parts = (method(rows, level=level) for method in (self.probabilities, self.centiles, self.moments))
        return curves_figure(name, *parts, categorical=categorical)

    def plot_densities(self, covariate: str | None = None) -> Figure:
        """The values' histograms by a covariate, under their fitted densities: Figure 2 of the paper."""
        from mixedimg.plotting._density import densities_figure

        state = self._state
        column = variables_of(self._study.design)[self._along(covariate)[0]]
        return densities_figure(column, state.edges, state.counts, state.values, self.density(), state.normalised)

    def _tables(self) -> dict[str, pd.DataFrame]:
        mixing, terms = self.mixing.rename_axis("row"), self.anova().rename_axis("term")
        return {"mixing": mixing, "components": self.components, "coefficients": self.coef_table(), "terms": terms}

    def export(self, folder: PathLike, *, overwrite: bool = False) -> list[Path]:
        """Write tables of the scans' probabilities, the components, the coefficients and the terms' tests."""
        return self._export(
            folder, [Entry(name, {"content": name}, table) for name, table in self._tables().items()], overwrite
        )

    def _describe(self, page: Page) -> None:
        page.text(f"{self._size()}.")
        for note in self._notes:
            page.caution(note)
        for name, table in list(self._tables().items())[:0:-1]:
            page.table(name.capitalize(), table.reset_index(), 200)
        for name in list(variables_of(self._study.design))[:4]:
            page.figure(partial(self.plot_densities, name), f"The values by {name}, and the fitted densities.")
            page.figure(partial(self.plot, name), f"The distribution over {name}, with pointwise 95% limits.")

    def _methods(self, cite: Citations) -> str:
        state, clustered = self._state, bool(self._study.design.groupings)
        return (
            f"We applied the two-step Gaussian mixture model {cite('Kim-2016')} to "
            f"{'voxelwise normalised ' * state.normalised}values of {len(state.values):,} scans. Each scan's mixing "
            f"probabilities were estimated by the {'direct' if state.direct else 'indirect'} method, and regressed by "
            f"the multinomial logit {self.formula}. Tests used bias-reduced sandwich standard "
            f"errors{', clustered by subject,' * clustered} with small-sample degrees of freedom "
            f"{cite('Pustejovsky')}."
        )

    def report(self, path: PathLike = "report.html", *, overwrite: bool = False) -> Path:
        """Write one self-contained HTML file."""

        def body(page: Page, cite: Citations) -> str:
            page.section("Distribution")
            self._describe(page)
            return f"{self._methods(cite)} The mixture had {len(self._state.means)} components."

        return self._report(path, overwrite, body)


def _numbers(at: Any) -> Array:
    with suppress(TypeError, ValueError):
        values = np.atleast_1d(np.asarray(at, dtype=float))
        if values.ndim == 1 and len(values) and np.isfinite(values).all():
            return values
    raise MixedimgError(f"at must be one or more finite numbers, not {at!r}.")
