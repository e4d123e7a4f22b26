import numpy as np
import pytest

import mixedimg as mi
from validation.calls import CALLS
from validation.regenerate import stored

ANSWERS = stored("calls")


@pytest.mark.filterwarnings("ignore::mixedimg.MixedimgWarning")
@pytest.mark.parametrize("call", CALLS, ids=lambda call: call.name)
def test_a_call_gives_what_r_does(call):
    if not call.model.available:
        pytest.skip("the public imaging data are absent")
    table, formula = call.model.table(), call.model.formula
    ours = call.ours((mi.lmer if "|" in formula else mi.lm)(formula, table), table)
    for column, theirs in ANSWERS[call.name].items():
        found, expected = np.ravel(ours[column]).astype(float), np.array(theirs, float)
        floor = {"p": 1.0 if call.tolerance > 1e-3 else 1e-3, "F": 1.0}.get(column, np.nanmedian(np.abs(expected)))
        np.testing.assert_allclose(found, expected, rtol=call.tolerance, atol=call.tolerance * floor, err_msg=column)
