"""Delta age on simulated cohorts with planted onsets, and on real patients: ``python -m validation.delta_age``."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from itertools import chain

import numpy as np
import pandas as pd

import mixedimg as mi
from validation.catalogue import PUBLIC_DATA
from validation.error_rates import Trials, rejected, run_trials, share
from validation.results import write_table
from validation.studies import cohort

MODELS = {"A": "y ~ Age + PLV + (1 | subject)", "B": "y ~ Age + PLV + (Age | subject)"}
QUIET = {"n_jobs": 1, "progress": False}


def _covered(subjects: pd.DataFrame, truth: pd.Series) -> float:
    bounded = subjects.dropna(subset="lower")
    return float(np.mean((bounded["lower"] <= truth[bounded.index]) & (truth[bounded.index] <= bounded["upper"])))


def recovery(n_subjects: int, seed: int) -> Trials:
    """Maps of a cohort whose onsets have an SD of 4 years."""
    for curvature, shape in ((0.0, "straight"), (-0.015, "curved")):
        study = mi.simulate_ageing(
            n_subjects=n_subjects, group_onsets=(0, 0, 0), curvature=curvature, resolution=10, seed=seed, progress=False
        )
        table, truth = study.table, study.table.groupby("subject")["onset"].first()
        cases = [(measure, model, MODELS[model], {}) for measure in ("FA", "MD") for model in MODELS]
        cases += [(measure, "A, threshold=8", MODELS["A"], {"threshold": 8}) for measure in ("FA", "MD")]
        if curvature:
            cases = [cases[0], ("FA", "A with I(Age^2), at='subject'", MODELS["A"] + " + I(Age^2)", {"at": "subject"})]
        for measure, model, formula, options in cases:
            delta = mi.lmer_maps(formula, table, images=study.images[measure], mask=study.mask, **QUIET).delta_age(
                "Age", **options
            )
            found, curve = delta.subjects["delta_age"], delta.curve()
            figures = found.corr(truth), np.polyfit(truth, found, 1)[0], curve.variance_after / curve.variance_before
            yield (shape, measure, model), [[*figures, _covered(delta.subjects, truth)]]


def error_rates(n_subjects: int, seed: int) -> Trials:
    """Intervals and tests on tables, and on 40 regions that share each subject's onset."""
    table, rng = cohort(n_subjects, seed), np.random.default_rng([seed, 3])
    subject, names = pd.factorize(table["subject"])
    years, reference = (table["Age"] - 73).to_numpy(), subject < n_subjects // 2

    def regions(onset: np.ndarray) -> np.ndarray:
        local = onset[:, None] + rng.normal(0, 1.5, (n_subjects, 40))
        return (
            -(years[:, None] + local[subject])
            + rng.normal(0, 1, (len(table), 40))
            + rng.normal(0, 0.7, (len(table), 1))
        )

    for _ in range(20):
        onset, rate = rng.normal(0, 4, n_subjects), rng.normal(1, 0.2, n_subjects)
        for model, rates in (("A", np.ones(n_subjects)), ("B", rate)):
            data = table.assign(
                y=-(onset[subject] + rates[subject] * (table["Age"] - table["Age"].mean()))
                + rng.normal(0, 1, len(table))
            )
            fit, truth = mi.lmer(MODELS[model], data), pd.Series(onset / rates, names)
            yield (
                (f"95% interval covers, one response, model {model}",),
                [_covered(fit.delta_age("Age").subjects, truth)],
            )
        yield (
            ("regress_ranef rejects, no group effect",),
            rejected(np.array([fit.regress_ranef("GRP", "Age").test("GRP").p])),
        )
        Y, truth = regions(onset), pd.Series(onset, names)
        maps = mi.lmer_maps(MODELS["A"], table[reference], images=Y[reference], **QUIET)
        new = maps.delta_age("Age", table[~reference], images=Y[~reference])
        yield ("95% interval covers, maps, new subjects",), [_covered(new.subjects, truth)]
        first, again, other = (
            mi.lmer_maps(MODELS["A"], table, images=values, **QUIET).delta_age("Age")
            for values in (Y, regions(onset), regions(rng.permutation(onset)))
        )
        yield ("compare rejects, two equally good measures",), rejected(np.array([first.compare(again).test.p]))
        slope = mi.delta_age_agreement({"first": first, "other": other}).regressions.loc[("other", "slope"), "p"]
        yield ("agreement's slope rejects, unrelated onsets",), rejected(np.array([slope]))
        yield ("a curve is reported, straight truth",), [first.curve().kind == "exponential"]


def _gather(step: Callable[[int, int], Trials], cohorts: int) -> dict[tuple[str, ...], list[float]]:
    found = defaultdict(list)
    with ProcessPoolExecutor() as pool:
        for row, outcomes in chain(*pool.map(run_trials, [step] * cohorts, [60] * cohorts, range(cohorts))):
            found[row].extend(outcomes)
    return found


def patients() -> None:
    """The callosal profiles of patients with multiple sclerosis, over the years since their first scan."""
    table = pd.read_csv(PUBLIC_DATA / "ms-tracts" / "DTI.csv").query("case == 1")
    visits, nodes = table[["ID"]].assign(years=table["visit.time"] / 365.25), table.filter(like="cca_")
    maps, rows = mi.lmer_maps("FA ~ years + (1 | ID)", visits, images=nodes), []
    z = maps.test("years").z
    for direction, count in (("falling", np.sum(z < -1.96)), ("rising", np.sum(z > 1.96))):
        rows.append([direction, f"{count} of {len(z)}", "", "", ""])
        if count:
            delta = maps.delta_age("years", direction=direction)
            found, means = delta.subjects, nodes.loc[:, delta.selected].mean(axis=1).groupby(table["ID"]).mean()
            rows[-1][2:] = (
                f"{found['delta_age'].std():.1f}",
                f"{found['se'].median():.1f}",
                f"{found['delta_age'].corr(means):.3f}",
            )
    write_table(
        "patients",
        ["Direction", "Nodes selected", "SD of delta age, years", "Median se", "Correlation with mean FA"],
        rows,
    )


def write_recovery() -> None:
    """Write the table of recovered onsets."""
    rows = []
    for case, values in _gather(recovery, 20).items():
        spans = [f"{np.median(x):.3f} ({x.min():.3f} to {x.max():.3f})" for x in np.array(values).T[:3]]
        met = sum(r > 0.95 and 0.8 < slope < 1.2 for r, slope, *_ in values)
        rows.append([*case, *spans, f"{met} of {len(values)}", share([value[3] for value in values])])
    write_table(
        "recovery",
        [
            "Truth",
            "Measure",
            "Model",
            "Correlation",
            "Slope",
            "Variance after over before",
            "r > 0.95 and slope 0.8 to 1.2",
            "Coverage, %",
        ],
        rows,
    )


def main() -> None:
    """Write the tables."""
    write_recovery()
    write_table(
        "delta-age-rates", ["Outcome", "%"], [[*row, share(values)] for row, values in _gather(error_rates, 30).items()]
    )
    if (PUBLIC_DATA / "ms-tracts").is_dir():
        patients()


if __name__ == "__main__":
    main()
