import pytest

from validation.agreement import TOLERANCES, largest_differences
from validation.catalogue import MODELS
from validation.regenerate import stored

ANSWERS = stored("models")


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.name)
def test_agrees_with_r(model):
    if not model.available:
        pytest.skip("the public imaging data are absent; set MIXEDIMG_PUBLIC_DATA")
    found = largest_differences(model, ANSWERS[model.name])
    assert {"log-likelihood", "estimates", "standard errors"} <= set(found)
    assert {kind: value for kind, value in found.items() if not value <= TOLERANCES[kind][1]} == {}
