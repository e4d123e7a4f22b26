"""The result of ``density_regression`` for every region of an atlas."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixedimg._errors import DataError, DataWarning, ModelError, choice, listing, suggestion, warn
from mixedimg._types import PathLike
from mixedimg.density._result import DensityRegression
from mixedimg.density._state import RegionsState, restore_state
from mixedimg.inference._adjust import adjust
from mixedimg.io.saved._export import Entry
from mixedimg.report._citations import Citations
from mixedimg.report._page import Page
from mixedimg.report._summary import Summary, TextTable
from mixedimg.study._result import ImageModelResult
from mixedimg.typing import HypothesisLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_MOST_DESCRIBED = 3


class DensityRegions(ImageModelResult):
    """The result of :func:`density_regression` with an atlas. ``result[name]`` is a :class:`DensityRegression`."""

    _KIND, _TITLE = "density-regions", "Density regression by region"
    _state: RegionsState

    @staticmethod
    def _record(fields: dict[str, Any]) -> RegionsState:
        return RegionsState(
            names=fields["names"], states=[restore_state(state) for state in fields["states"]], failed=fields["failed"]
        )

    @cached_property
    def _fits(self) -> dict[str, DensityRegression]:
        return {name: DensityRegression(self._study, state) for name, state in zip(*self._state[:2], strict=True)}

    def __getitem__(self, region: Hashable) -> DensityRegression:
        if (name := str(region)) in self.failed:
            raise ModelError(f"{name} has no fit. {self.failed[name]}")
        if name not in self._fits:
            raise DataError(f"There is no region {region!r}. {suggestion(name, self._fits)}")
        return self._fits[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    @property
    def failed(self) -> dict[str, str]:
        """The regions that have no fit, with the reasons."""
        return {name: reason for name, reason in self._state.failed}  # noqa: C416  # the pairs are lists

    def test(self, hypothesis: HypothesisLike, *, correction: str = "holm", se: str = "sandwich") -> pd.DataFrame:
        """The joint test of :meth:`DensityRegression.test` in each region.

        ``p`` is corrected across the regions by ``"holm"``, ``"bonferroni"``, ``"fdr"`` or ``"fdr-by"``, and so is
        ``p_mean``, the test of the scans' means. The others are ``p_uncorrected``, ``components`` and
        ``voxels``.
        """
        correction = choice("correction", correction, ["holm", "bonferroni", "fdr", "fdr-by"])
        reasons = {}
        log_p = pd.DataFrame(np.nan, pd.Index(list(self), name="region"), ["p", "p_mean"])
        for name, fit in self._fits.items():
            try:
                log_p.loc[name, "p"] = fit.test(hypothesis, se=se)._log_p[0]
            except ModelError as error:
                reasons[name] = error
            log_p.loc[name, "p_mean"] = fit._mean_log_p(hypothesis, se)
        if reasons:
            warn(f"There is no test in {listing(reasons)}. {next(iter(reasons.values()))}", DataWarning)
        sizes = {
            "voxels": [state.voxels for state in self._state.states],
            "components": [len(state.means) for state in self._state.states],
        }
        table = pd.DataFrame(sizes | {"p_uncorrected": np.exp(log_p["p"])}, log_p.index)
        for name, values in log_p.items():
            known = values.dropna()
            table[name] = pd.Series(
                np.exp(adjust(known.to_numpy(), correction)) if len(known) else [], known.index, float
            )
        return table

    def _tests(self) -> dict[str, pd.DataFrame]:
        return {term: self.test(term) for term in self._study.design.fixed.terms()}

    def _remarks(self) -> list[str]:
        notes = (f"{name}: {note}" for name, fit in self._fits.items() for note in fit._notes)
        return [*(f"{name} has no fit. {reason}" for name, reason in self._state.failed), *notes]

    def summary(self) -> Summary:
        """Each term's test in each region, corrected across the regions by Holm's method."""
        tests = self._tests()
        rows = [
            [
                name,
                f"{state.voxels:,}",
                str(len(state.means)),
                *(f"{table.loc[name, 'p']:.3g}" for table in tests.values()),
            ]
            for name, state in zip(*self._state[:2], strict=True)
        ]
        header = ["Region", "Voxels", "Components", *(f"p: {term}" for term in tests)]
        return Summary(
            [self._heading(), TextTable("Tests, corrected across regions", [header, *rows]), "\n".join(self._remarks())]
        )

    def plot(self) -> Figure:
        """Each term's corrected p by region, for the distribution and for the mean."""
        from mixedimg.density._figures import regions_figure

        if not (tests := self._tests()):
            raise ModelError("The formula has no term to test; plot one region, as result[name].")
        return regions_figure(tests)

    def export(self, folder: PathLike, *, overwrite: bool = False) -> list[Path]:
        """Write each term's tests, and the tables of :meth:`DensityRegression.export` with all regions in each."""
        own = {name: fit._tables() for name, fit in self._fits.items()}
        tables = {
            kind: pd.concat({name: parts[kind] for name, parts in own.items()}, names=["region"])
            for kind in ("mixing", "components", "coefficients")
        }
        tables |= {f"{term} test": table for term, table in self._tests().items()}
        return self._export(
            folder,
            [Entry(label=name, details={"content": name}, values=table) for name, table in tables.items()],
            overwrite,
        )

    def report(self, path: PathLike = "report.html", *, overwrite: bool = False) -> Path:
        """Write one self-contained HTML file, with all regions' tests and the three most significant in full."""

        def body(page: Page, cite: Citations) -> str:
            page.section("Regions")
            page.items(self._remarks())
            if tests := self._tests():
                page.figure(
                    self.plot, "Tests of the whole distribution and of the mean, each corrected across the regions."
                )
            for term, table in tests.items():
                page.table(term, table.sort_values("p_uncorrected").reset_index(), 200)
            smallest = pd.concat(
                [pd.Series(1.0, list(self)), *(table["p_uncorrected"] for table in tests.values())], axis=1
            ).min(axis=1)
            for name in smallest.nsmallest(_MOST_DESCRIBED).index:
                page.section(name)
                self[name]._describe(page)
            corrected = f"Each of {len(self)} regions was fitted alone, with p corrected across them {cite('Holm')}."
            return f"{self[next(iter(self))]._methods(cite)} {corrected}"

        return self._report(path, overwrite, body)
