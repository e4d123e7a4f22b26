"""Effect sizes, the viewer, and the files of one response."""

import base64
import hashlib
import html
import re
import shlex

import numpy as np
import pandas as pd
import pytest

import mixedimg as mi
from mixedimg.cli._main import main


def test_effect_sizes_are_the_coefficients_of_standardised_data(sleep):
    fit = mi.lmer("Reaction ~ Days + ph + (1 | Subject)", sleep)
    total = np.sqrt(fit.varcorr()["vcov"].sum())
    standard = mi.lmer("y ~ scale(Days) + ph + (1 | Subject)", sleep.assign(y=sleep["Reaction"] / total))
    np.testing.assert_allclose([fit.effect_size("Days"), fit.effect_size("phlate")], standard.fixef()[1:], rtol=1e-6)
    early, late = (own["Reaction"] for _, own in sleep.groupby("ph"))
    cohens = (late.mean() - early.mean()) / np.sqrt((late.var() + early.var()) / 2)
    assert mi.lm("Reaction ~ ph", sleep).effect_size("phlate") == pytest.approx(cohens)
    with pytest.raises(mi.ModelError, match="one equation"):
        fit.effect_size("Days = 0, phlate = 0")


def test_the_export_has_effect_sizes_and_icc(sleep, responses, tmp_path):
    maps = mi.lmer_maps("y ~ Days + (Days | Subject)", sleep, images=responses)
    maps.export(tmp_path)
    table = pd.read_csv(tmp_path / "maps.csv")
    np.testing.assert_allclose(table["Days_effect_size"], maps.effect_size("Days").ravel())
    np.testing.assert_allclose(table["icc"], maps.icc().ravel())


def test_one_response_gets_tables_and_a_report(sleep, tmp_path):
    sleep.iloc[0, 0] = np.nan
    sleep.rename(columns={"GRP": "<b>"}).to_csv(file := tmp_path / "sleep.csv", index=False)
    formula = "Reaction ~ Days + `<b>` + (Days | Subject)"
    assert (
        main(["fit", formula, str(file), "--out", str(tmp_path), "--test", "Days = 10", "--ddf", "kenward-roger"]) == 0
    )
    fit = mi.load(tmp_path)
    coefficients = pd.read_csv(tmp_path / "tables" / "coefficients.csv").rename(columns={"stat": "t"})
    expected = fit.coef_table("kenward-roger")
    np.testing.assert_allclose(coefficients[expected.columns], expected)
    assert pd.read_csv(tmp_path / "tables" / "tests.csv")["p"][0] == pytest.approx(
        fit.test("Days = 10", ddf="kenward-roger").p
    )
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "tables" / "ranef_Subject.csv", index_col=0), fit.ranef()["Subject"]
    )
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("Left out 1 row", "Kenward and Roger", "18 subjects", "Type 3 analysis"))
    assert "<b>" not in page


@pytest.mark.parametrize("kind", ["regions", "surfaces", "skeleton"])
def test_each_example_goes_to_a_report_by_its_one_command(kind, tmp_path, monkeypatch, capsys):
    assert main(["example", kind, str(tmp_path), "--subjects", "24"]) == 0
    monkeypatch.chdir(tmp_path)
    command = shlex.split(capsys.readouterr().out.splitlines()[-1].replace("999", "39"))
    assert main([*command[1:], "--quiet", "--alpha", "0.2"]) == 0
    page = (tmp_path / "results" / "report.html").read_text(encoding="utf-8")
    assert {"regions": "68 regions", "surfaces": "20,484 vertices", "skeleton": "the mask is a skeleton"}[kind] in page
    assert "<script" not in page
    viewers = list(map(html.unescape, re.findall(r'srcdoc="([^"]*)"', page)))
    assert len(viewers) == (kind == "skeleton")
    for viewer in viewers:
        assert not re.search(r"""(src|href)=["']http|years|patient""", re.sub(r"base64,[\w+/=]+", "", viewer))
        for script in re.findall(r"<script[^>]*>(.*?)</script>", viewer, re.DOTALL):
            assert base64.b64encode(hashlib.sha256(script.encode()).digest()).decode() in page.split("</head>")[0]
    assert main(["example", kind, str(tmp_path)]) == 2
