"""A solution to and from the saved format. docs/format.md describes every entry."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

import pandas as pd

from mixedimg._types import Array, PathLike
from mixedimg.execution._workers import Workers
from mixedimg.formula._contrasts import Contrasts
from mixedimg.formula._design import Design, Fixed, Grouping, Serial
from mixedimg.io._frames import decode_frame, decode_index, encode_frame, encode_index
from mixedimg.io._saved_space import encode_space
from mixedimg.io._space import Space
from mixedimg.io._store import write_result
from mixedimg.lmm._estimator import Estimator, Settings
from mixedimg.lmm._solution import Solution
from mixedimg.lmm.kernel._entry import Estimates

KIND = "linear-mixed-model"


def _encode_contrasts(contrasts: Contrasts) -> Any:
    if contrasts is None or isinstance(contrasts, str):
        return contrasts
    return {name: c if isinstance(c, str) else encode_frame(pd.DataFrame(c)) for name, c in contrasts.items()}


def _decode_contrasts(encoded: Any) -> Contrasts:
    if encoded is None or isinstance(encoded, str):
        return encoded
    return {name: c if isinstance(c, str) else decode_frame(c) for name, c in encoded.items()}


def save_solution(solution: Solution, space: Space, folder: PathLike, *, overwrite: bool, responses: bool) -> None:
    """Write everything that the result's methods need."""
    design, fixed, serial = solution.design, solution.design.fixed, solution.design.serial
    where, of_space = encode_space(space)
    arrays: dict[str, Any] = dict(of_space)
    content = {
        "kind": KIND,
        "formula": design.formula,
        "response": design.response,
        "settings": asdict(solution.settings),
        "space": where,
        "fixed": {"names": fixed.names, "terms": fixed.sources, "aliased": fixed.aliased},
        "groupings": [
            {"name": g.name, "names": g.names, "terms": g.sources, "sizes": g.sizes, "levels": encode_index(g.levels)}
            for g in design.groupings
        ],
        "serial": serial and {"time": serial.time_name, "group": serial.group_name},
        "image_columns": design.image_columns,
        "contrasts": _encode_contrasts(design.contrasts),
        "dropped": design.dropped,
        "table": encode_frame(design.table),
    }
    arrays |= solution.estimates._asdict() | {
        "present": solution.packed_present,
        "scaling": solution.covariance.scaling,
    }
    arrays |= {
        "rows": design.rows,
        "X": fixed.X,
        "aliases": fixed.aliases,
        "offset": design.offset,
        "weights": design.weights,
    }
    for k, grouping in enumerate(design.groupings):
        arrays |= {f"codes_{k}": grouping.codes, f"U_{k}": grouping.U}
    arrays |= {f"covariate_{k}": solution.covariates[name] for k, name in enumerate(design.image_columns)}
    if serial is not None:
        arrays |= {"time": serial.time, "chain": serial.chain}
    if responses and solution.responses is not None:
        arrays["responses"] = solution.responses
    write_result(folder, content, arrays, overwrite)


def restore_solution(
    content: dict[str, Any], arrays: dict[str, Array], functions: Mapping[str, Callable[..., Any]], workers: Workers
) -> Solution:
    """The inverse of `save_solution`."""
    names, sources, aliased = (tuple(content["fixed"][key]) for key in ("names", "terms", "aliased"))
    serial = content["serial"]
    groupings = tuple(
        Grouping(
            g["name"], decode_index(g["levels"]), arrays[f"codes_{k}"], arrays[f"U_{k}"],
            tuple(g["names"]), tuple(g["terms"]), tuple(g["sizes"]),
        )
        for k, g in enumerate(content["groupings"])
    )  # fmt: skip
    design = Design(
        content["formula"], content["response"], decode_frame(content["table"]), arrays["rows"], content["dropped"],
        fixed=Fixed(arrays["X"], names, sources, aliased, arrays["aliases"]),
        groupings=groupings,
        offset=arrays["offset"],
        weights=arrays["weights"],
        serial=serial and Serial(serial["time"], serial["group"], arrays["time"], arrays["chain"]),
        image_columns=tuple(content["image_columns"]),
        contrasts=_decode_contrasts(content["contrasts"]),
        functions=functions,
    )  # fmt: skip
    covariates = {name: arrays[f"covariate_{k}"] for k, name in enumerate(design.image_columns)}
    estimates = Estimates(*(arrays[name] for name in Estimates._fields))
    _require_consistent(design, estimates, arrays)
    estimator, settings = Estimator(design, arrays["scaling"]), Settings(**content["settings"])
    return Solution(estimator, settings, estimates, arrays["present"], arrays.get("responses"), covariates, workers)


def _require_consistent(design: Design, estimates: Estimates, arrays: dict[str, Array]) -> None:
    """The kernels check no index, so sizes that disagree must not reach them."""
    (n, p), count = design.fixed.X.shape, len(estimates.status)
    s = sum(size * (size + 1) // 2 for g in design.groupings for size in g.sizes) + (design.serial is not None)
    expected = {"theta": (count, s), "beta": (count, p), "present": (count, -(-n // 8)), "rows": (n,), "offset": (n,)}
    expected |= {name: (count, n) for name in arrays if name.startswith(("responses", "covariate_"))}
    for k, g in enumerate(design.groupings):
        expected |= {f"codes_{k}": (n,), f"U_{k}": (n, sum(g.sizes))}
        if set(g.codes.tolist()) != set(range(len(g.levels))) or len(g.names) != sum(g.sizes):
            raise ValueError(f"the levels of {g.name} do not match")
    for name, shape in expected.items():
        if arrays[name].shape != shape:
            raise ValueError(f"{name} has shape {arrays[name].shape}, not {shape}")
