import numpy as np
import pandas as pd
import pytest

from validation.studies import cohort


@pytest.fixture
def table():
    """One response whose slope differs by group and by subject, at several sites."""
    table, rng = cohort(50, 2), np.random.default_rng(0)
    subject, years = pd.factorize(table["subject"])[0], table["Age"] - 73
    table["site"] %= 6
    slope = np.where(table["GRP"] == "AD", -2.0, -1.0) + rng.normal(0, 0.15, 50)[subject]
    shift = rng.normal(0, 4, 50)[subject] + rng.normal(0, 3, 6)[table["site"]]
    return table.assign(FA=200 + shift + slope * years - 0.01 * years**2 + rng.normal(0, 0.3, len(table)))
