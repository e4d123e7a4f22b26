import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import mixedimg as mi

PACKAGE = Path(mi.__file__).parent


def run_python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | environment,
        cwd=PACKAGE.parent,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return done


def test_every_public_name_exists_and_is_documented():
    reference = (PACKAGE.parent / "docs" / "reference.md").read_text(encoding="utf-8")
    for name in set(mi.__all__) - {"__version__"}:
        assert getattr(mi, name).__doc__
        assert f"mixedimg.{name}\n" in reference


def public_functions():
    public = [getattr(mi, name) for name in mi.__all__]
    members = [getattr(one, name) for one in public if inspect.isclass(one) for name in dir(one) if name[0] != "_"]
    members = [member.fget if isinstance(member, property) else member for member in members]
    return [one for one in public + members if inspect.isfunction(one) and one.__module__.startswith("mixedimg")]


def test_public_signatures_name_their_types():
    for function in public_functions():
        kinds = [kind for name, kind in inspect.get_annotations(function).items() if name != "options"]
        assert not re.search(r"\bAny\b", " ".join(map(str, kinds))), function.__qualname__


def test_every_option_of_a_fit_is_documented():
    for function in (mi.lmer_maps, mi.frats, mi.density_regression, mi.progression_score, mi.riemannian_lmer):
        for name in inspect.signature(function).parameters:
            assert len(re.findall(rf"(?m)^(?:\w+, )*{name}(?:, \w+)*$", function.__doc__)) == 1, (function, name)


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="lmerr"):
        mi.lmerr  # noqa: B018


def test_importing_loads_nothing_heavy():
    code = "import sys, mixedimg; print({'numba', 'pandas', 'matplotlib', 'nibabel', 'nilearn'} & set(sys.modules))"
    assert run_python(code).stdout.strip() == "set()"


FITS = """
import warnings, mixedimg as mi
from validation.catalogue import dataset
warnings.simplefilter("ignore")
table = dataset("sleepstudy").iloc[:70].query("Days % 3 != 1 or Subject == 308")
cases = {"(Days | Subject)": None, "(1 | Subject) + (1 | ph)": None, "(1 | Subject)": mi.CAR1("Days")}
for random, correlation in cases.items():
    fit = mi.lmer("Reaction ~ Days + " + random, table, correlation=correlation)
    print(fit.loglik, fit.test("Days", ddf="kenward-roger").df, fit.ranef_se()["Subject"].iloc[0, 0])
"""


def test_kernels_give_the_same_uncompiled_where_numpy_checks_every_index():
    compiled, interpreted = (run_python(FITS, NUMBA_DISABLE_JIT=off).stdout.split() for off in "01")
    assert len(compiled) == 9
    assert list(map(float, interpreted)) == pytest.approx(list(map(float, compiled)), rel=1e-5)


def test_a_second_process_reuses_the_compiled_code():
    run_python(FITS)
    assert "compiling" not in run_python(FITS).stderr


def test_the_readmes_example_runs_and_ci_calls_its_test_command(tmp_path, monkeypatch, capsys):
    readme = (PACKAGE.parent / "README.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    exec(readme.split("```python")[1].split("```")[0], {})
    assert "Fixed effects" in capsys.readouterr().out
    assert (tmp_path / "age_z.nii.gz").exists()
    (command,) = (line for line in readme.splitlines() if line.endswith("pytest"))
    assert command in (PACKAGE.parent / ".ci" / "run").read_text()
