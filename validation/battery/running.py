"""Runs a model's trial on the hard studies, keeps the outcomes under ``build/battery``, and writes their table.

A model's module defines a trial and hands it to `main`::

    def trial(kind: str, seed: int, log: Log) -> None:
        study = draw_study(kind, seed)
        fit = ...                          # a warning here marks every outcome below
        with log.call("Group test"):       # a warning here marks only those inside
            log.rejects("Group test", fit.test("group").p)

    if __name__ == "__main__":
        main({"battery-model": trial}, studies=400)

A second run adds only the studies that are lacking. After a change to the model or the trial, pass ``--fresh``.
"""

from __future__ import annotations

import argparse
import json
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import mixedimg as mi
from validation.battery.studies import KINDS
from validation.results import write_table

_FOLDER = Path(__file__).parents[2] / "build" / "battery"
# These report on the data or the optimum, and do not tell the user to distrust a test.
_NO_CAUTION = (mi.SingularFitWarning, mi.MissingDataWarning)
_TARGETS = {"rejects": (0.0, 7.0), "covers": (92.0, 98.0)}
_NOTE = (
    "Simulated studies. Rates are per cent of all studies that gave an answer, with or without a warning. In brackets "
    "is the per cent of studies in which the call warned (w) or refused (r). Bold marks a test above 7%, or a 95% "
    "interval outside 92 to 98%."
)


class Log:
    """The outcomes of one study. Each is marked if a warning came before it, outside any finished `call`."""

    def __init__(self, caught: list[warnings.WarningMessage]) -> None:
        self.outcomes: list[dict[str, Any]] = []
        self._caught = caught

    @contextmanager
    def call(self, *names: str) -> Iterator[None]:
        """Confine warnings to the outcomes inside. If mixedimg refuses, record that for the outcomes ``names``."""
        start = len(self._caught)
        try:
            yield
        except mi.MixedimgError:
            if not names:
                raise
            for name in names:
                self._add(name, None, np.nan, refused=True)
        finally:
            del self._caught[start:]

    def rejects(self, name: str, p: Any) -> None:
        """The share of p-values of true null hypotheses that reach 0.05; NaN is left out."""
        p = np.asarray(p, dtype=float)
        self._add(name, "rejects", np.where(np.isnan(p), np.nan, p <= 0.05))

    def covers(self, name: str, lower: Any, upper: Any, truth: Any) -> None:
        """The share of 95% intervals that hold the truth; those with a limit of NaN are left out."""
        lower, upper, truth = (np.asarray(values, dtype=float) for values in (lower, upper, truth))
        inside = (lower <= truth) & (truth <= upper)
        self._add(name, "covers", np.where(np.isnan(lower) | np.isnan(upper), np.nan, inside))

    def share(self, name: str, happened: Any) -> None:
        """A rate with no target, such as power."""
        self._add(name, "share", happened)

    def value(self, name: str, value: Any) -> None:
        """A number, whose mean over the studies is reported."""
        self._add(name, "value", value)

    def _add(self, name: str, measure: str | None, values: Any, refused: bool = False) -> None:
        values = np.asarray(values, dtype=float)
        known = values[~np.isnan(values)]
        cautions = [
            str(caught.message)
            for caught in self._caught
            if issubclass(caught.category, mi.MixedimgWarning) and not issubclass(caught.category, _NO_CAUTION)
        ]
        self.outcomes.append(
            {
                "name": name,
                "measure": measure,
                "value": float(known.mean()) if known.size else None,
                "warning": cautions[-1][:80] if cautions else None,
                "refused": refused,
            }
        )


Trial = Callable[[str, int, Log], None]


def _one_study(trial: Trial, job: tuple[str, int]) -> dict[str, Any]:
    kind, seed = job
    with warnings.catch_warnings(record=True) as caught, threadpool_limits(1):
        warnings.simplefilter("always")
        log = Log(caught)
        trial(kind, seed, log)
    return {"kind": kind, "seed": seed, "outcomes": log.outcomes}


def _file(name: str) -> Path:
    return _FOLDER / f"{name}.jsonl"


def _finished(name: str) -> list[dict[str, Any]]:
    """The studies on disk, without a last line that an interruption cut short."""
    text = _file(name).read_text(encoding="utf-8") if _file(name).exists() else ""
    return [json.loads(line) for line in text.split("\n")[:-1]]


def run(
    name: str, trial: Trial, studies: int, kinds: Sequence[str] = KINDS, *, jobs: int = 1, fresh: bool = False
) -> None:
    """Bring each kind up to ``studies`` seeds. With ``fresh``, first forget the outcomes of these kinds."""
    kept = [study for study in _finished(name) if not (fresh and study["kind"] in kinds)]
    done = {(study["kind"], study["seed"]) for study in kept}
    waiting = [(kind, seed) for seed in range(studies) for kind in kinds if (kind, seed) not in done]
    _FOLDER.mkdir(parents=True, exist_ok=True)
    _file(name).write_text("".join(json.dumps(study) + "\n" for study in kept), encoding="utf-8")
    with ExitStack() as stack:
        file = stack.enter_context(_file(name).open("a", encoding="utf-8"))
        apply = map if jobs == 1 else stack.enter_context(ProcessPoolExecutor(jobs)).map
        found = apply(partial(_one_study, trial), waiting)
        for study in tqdm(found, name, len(waiting), unit="study", disable=None):
            print(json.dumps(study), file=file, flush=True)


def outcomes(name: str) -> pd.DataFrame:
    """A row for each outcome on disk: kind, seed, name, measure, value, warning and refused."""
    rows = [
        {"kind": study["kind"], "seed": study["seed"], **outcome}
        for study in _finished(name)
        for outcome in study["outcomes"]
    ]
    return pd.DataFrame(rows).astype({"value": float})


def _cell(found: pd.DataFrame) -> str:
    if found.empty:
        return ""
    answered, text = found.dropna(subset="value"), "none"
    if len(answered):
        measure, mean = answered["measure"].iloc[0], answered["value"].mean()
        text = f"{mean:.2f}" if measure == "value" else f"{100 * mean:.1f}"
        least, most = _TARGETS.get(measure, (-np.inf, np.inf))
        if not least <= float(text) <= most:
            text = f"**{text}**"
    shares = {"w": (found["warning"].notna() & ~found["refused"]).mean(), "r": found["refused"].mean()}
    marks = [f"{mark} {100 * share:.0f}" for mark, share in shares.items() if share > 0.005]
    return f"{text} ({', '.join(marks)})" if marks else text


def write_outcomes(name: str, note: str = "") -> None:
    """Write ``docs/measured/NAME.md``, with a row for each outcome and a column for each kind of study."""
    found = outcomes(name)
    kinds = [kind for kind in dict.fromkeys([*KINDS, *found["kind"]]) if kind in set(found["kind"])]
    rows = []
    for outcome, own in found.groupby("name", sort=False):
        counts = own.groupby("kind")["seed"].nunique()
        studies = counts.min() if counts.min() == counts.max() else f"{counts.min()} to {counts.max()}"
        rows.append([outcome, *(_cell(own[own["kind"] == kind]) for kind in kinds), studies])
    header = ["Outcome", *(kind.capitalize() for kind in kinds), "Studies a cell"]
    write_table(name, header, rows, f"{_NOTE} {note}".strip())


def main(trials: Mapping[str, Trial], studies: int, kinds: Sequence[str] = KINDS) -> None:
    """The command line of a model's battery. ``trials`` has a trial for each table, by the table's name."""
    parser = argparse.ArgumentParser(description="Run the hard studies that are lacking, and write their tables.")
    parser.add_argument("--tables", nargs="+", choices=list(trials), default=list(trials))
    parser.add_argument("--kinds", nargs="+", choices=kinds, default=kinds)
    parser.add_argument("--studies", type=int, default=studies, help="of each kind")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument("--fresh", action="store_true", help="forget the outcomes of earlier runs of these kinds")
    options = parser.parse_args()
    for name in options.tables:
        run(name, trials[name], options.studies, options.kinds, jobs=options.jobs, fresh=options.fresh)
        write_outcomes(name)
