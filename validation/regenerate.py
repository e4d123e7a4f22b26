"""Asks R again for the answers under validation/answers: ``python -m validation.regenerate [NAME ...]``."""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd

from validation import catalogue
from validation.calls import CALLS
from validation.catalogue import HERE, PUBLIC_DATA
from validation.curved_cases import SMOOTHS, VARIANCES, Case
from validation.studies import cohort, responses

PAIN_FORMULA = "image ~ task * aversive + (task | subject)"


def run_r(script: str, jobs: Any, tables: dict[str, pd.DataFrame]) -> dict[str, Any]:
    """Run a script of validation/r on some tables, and return what it wrote."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "jobs.json").write_text(json.dumps(jobs))
        for file, table in tables.items():
            spelt = {column: table[column].map({True: "TRUE", False: "FALSE"}) for column in table.select_dtypes(bool)}
            table.assign(**spelt).to_csv(folder / file, index=False, na_rep="NA")
        subprocess.run(["Rscript", f"validation/r/{script}.R", name], cwd=HERE.parent, check=True)
        return json.loads((folder / "answers.json").read_text(encoding="utf-8"))


def stored(name: str) -> dict[str, Any]:
    """R's stored answers, by the name of the case."""
    return json.loads((HERE / "answers" / f"{name}.json").read_text(encoding="utf-8"))["answers"]


def _store(name: str, found: dict[str, Any], kept: dict[str, Any] | None = None) -> None:
    """One case a line, so that a change shows as a small diff."""
    lines = (
        f"{json.dumps(case)}: {json.dumps(answer, separators=(',', ':'))}"
        for case, answer in (found["answers"] | (kept or {})).items()
    )
    text = f'{{"versions": {json.dumps(found["versions"])}, "answers": {{\n' + ",\n".join(lines) + "\n}}\n"
    (HERE / "answers" / f"{name}.json").write_text(text, encoding="utf-8")


def new_rows() -> pd.DataFrame:
    """Rows to predict, partly beyond the range of the table."""
    return catalogue.formula_table().iloc[:3].assign(x=[-4.0, 0.3, 5.0], z=[0.1, 1.5, 4.0], gaps=[0.5, 1.5, 2.5])


def matrices() -> None:
    """Store the model matrices."""
    cases = [(right, "treatment") for right in catalogue.FORMULAS] + catalogue.CONTRAST_FORMULAS
    learning = ("poly(", "bs(", "ns(", "scale(")
    jobs = [
        {
            "name": f"{right} [{kind}]",
            "right": right,
            "contrasts": kind,
            "predict": any(f in right for f in learning)
            and not any(f in right for f in ("scale(z, 2", "scale(poly", "scale(ns")),
        }
        for right, kind in cases
    ]
    _store("matrices", run_r("matrices", jobs, {"table.csv": catalogue.formula_table(), "new.csv": new_rows()}))


def models() -> None:
    """Store the fits. Those whose data are absent keep their earlier answers."""
    here = [model for model in catalogue.MODELS if model.available]
    jobs = [asdict(model) | {"name": model.name, "table": f"{k}.csv"} for k, model in enumerate(here)]
    kept = {model.name: stored("models")[model.name] for model in catalogue.MODELS if not model.available}
    _store("models", run_r("models", jobs, {f"{k}.csv": model.table() for k, model in enumerate(here)}), kept)


def sandwich() -> None:
    """Store clubSandwich's tests."""
    cases = catalogue.SANDWICH_MODELS
    jobs = [asdict(model) | {"name": model.name, "table": f"{k}.csv"} for k, model in enumerate(cases)]
    _store("sandwich", run_r("sandwich", jobs, {f"{k}.csv": model.table() for k, model in enumerate(cases)}))


def voxels() -> None:
    """Store lmerTest's fits at 200 random voxels of the pain-rejection scans, with zeros taken as missing."""
    folder = PUBLIC_DATA / "pain-rejection"
    if not folder.is_dir():
        print(f"Skipped the voxels: {folder} is absent.")
        return
    table = pd.read_csv(folder / "design.csv")
    chosen = np.random.default_rng(0).permutation(np.argwhere(nib.load(folder / "mask.nii.gz").get_fdata()))[:200]
    values = np.array([nib.load(folder / file).get_fdata()[tuple(chosen.T)] for file in table["image"]])
    names = [",".join(map(str, voxel)) for voxel in chosen]
    columns = pd.DataFrame(np.where(values == 0, np.nan, values), columns=names)
    _store("voxels", run_r("voxels", {"formula": PAIN_FORMULA, "voxels": names}, {"table.csv": table.join(columns)}))


def small_cohort() -> tuple[pd.DataFrame, np.ndarray]:
    """Simulated responses of 15 subjects, most of whose fits are singular."""
    table = cohort(15)
    return table.astype({"GRP": str}).assign(centred=table["Age"] - 73), responses(table, 60)


def small() -> None:
    """Store lmerTest's fits of the small cohort."""
    table, Y = small_cohort()
    columns = pd.DataFrame(Y).add_prefix("v")
    jobs = {"formula": "image ~ Age + GRP + PLV + (centred | subject)", "voxels": list(columns)}
    _store("small", run_r("voxels", jobs, {"table.csv": table.join(columns)}))


def mixing_table() -> pd.DataFrame:
    """Fractions of four components, some of them zero, with covariates."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"Age": rng.uniform(20, 60, 50), "sex": np.resize(["F", "M"], 50)})
    p = rng.gamma(np.exp(np.outer(table["Age"] - 40, [0, 0.02, -0.03, 0.01]) + 1)) * (rng.random((50, 4)) > 0.05)
    return table.join(pd.DataFrame(p / p.sum(axis=1, keepdims=True)).add_prefix("p"))


def multinom() -> None:
    """Store nnet's multinomial logit of those fractions."""
    _store(
        "multinom", run_r("multinom", {"formula": "cbind(p0, p1, p2, p3) ~ Age * sex"}, {"table.csv": mixing_table()})
    )


def calls() -> None:
    """Store the answers to the calls that follow a fit. Those whose data are absent keep their earlier answers."""
    here = [call for call in CALLS if call.model.available]
    jobs = [
        {"name": call.name, "formula": call.model.formula, "r": call.r, "table": f"{k}.csv"}
        for k, call in enumerate(here)
    ]
    kept = {call.name: stored("calls")[call.name] for call in CALLS if not call.model.available}
    _store("calls", run_r("calls", jobs, {f"{k}.csv": call.model.table() for k, call in enumerate(here)}), kept)


def _additive(script: str, cases: list[Case]) -> None:
    here = [case for case in cases if case.model.available]
    jobs = [case.job() | {"table": f"{k}.csv", "new": f"new{k}.csv"} for k, case in enumerate(here)]
    tables = {f"{k}.csv": case.model.table() for k, case in enumerate(here)}
    tables |= {f"new{k}.csv": case.new_rows() for k, case in enumerate(here)}
    kept = {case.name: stored(script)[case.name] for case in cases if not case.model.available}
    _store(script, run_r(script, jobs, tables), kept)


def smooths() -> None:
    """Store gamm4's curves."""
    _additive("smooths", SMOOTHS)


def variances() -> None:
    """Store nlme's fits with a residual variance for each group."""
    _additive("variances", VARIANCES)


if __name__ == "__main__":
    steps = {
        step.__name__: step for step in (matrices, models, calls, smooths, variances, sandwich, voxels, small, multinom)
    }
    for wanted in sys.argv[1:] or steps:
        steps[wanted]()
