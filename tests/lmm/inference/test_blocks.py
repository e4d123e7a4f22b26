import numpy as np
import pandas as pd
import pytest

import mixedimg as mi
from mixedimg.lmm.inference._blocks import few_level_factors


@pytest.mark.parametrize(
    ("inner", "outer", "given"),
    [
        ("subject", "SITEID", True),
        ("mouse", "scannerModel", True),
        ("PTID", "town", True),
        ("site_subject", "site_id", True),
        ("subject", "family_id", False),
        ("session", "subject_at_site", False),
        ("session", "mouse", False),
        ("session", "composite", False),
    ],
)
def test_names_tell_subjects_within_sites_from_sessions_within_subjects(inner, outer, given):
    rows = np.arange(96)
    table = pd.DataFrame({"y": np.sin(rows), inner: rows // 2, outer: rows // 12})
    design = mi.LinearMixedModel(f"y ~ (1 | {inner}) + (1 | {outer})", table)._estimator.design
    assert [factor.name for factor in few_level_factors(design)] == [outer] * given
