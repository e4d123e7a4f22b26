import nibabel as nib
import numpy as np
import pytest

import mixedimg as mi


def test_the_true_model_recovers_the_planted_effects():
    study = mi.simulate_study(resolution=10, seed=1)
    assert study.table["subject"].nunique() == 176
    assert 700 < len(study.table) < 800
    maps = mi.lmer_maps("FA ~ Age + GRP + PLV + (Age | subject)", study.table, images=study.images, mask=study.mask)
    for name, truth in study.truth.items():
        test = maps.test(name)
        error = (test.estimate.get_fdata() - truth.get_fdata()) / test.se.get_fdata()
        assert truth.get_fdata().min() < 0
        assert (np.nanmean(error), np.nanstd(error)) == pytest.approx((0, 1), abs=0.1)
    assert np.nanmedian(maps.sigma.get_fdata()) == pytest.approx(0.012, rel=0.02)
    assert np.nanmedian(maps.varcorr()["sd_Age|subject"].get_fdata()) == pytest.approx(0.0015, rel=0.1)


def test_a_seed_fixes_the_study_in_memory_and_on_disk(tmp_path):
    options = {"n_subjects": 6, "resolution": 12, "seed": 3}
    held, written = mi.simulate_study(**options, n_jobs=1), mi.simulate_study(tmp_path, **options, n_jobs=2)
    np.testing.assert_array_equal(nib.load(written.table["FA"][7]).get_fdata(), held.images.get_fdata()[..., 7])
    assert set(held.table["GRP"]) == {"HC", "MCI", "AD"}
    with pytest.raises(mi.FileError, match="new folder"):
        mi.simulate_study(tmp_path, **options)
    with pytest.raises(mi.MixedimgError, match="at least 5"):
        mi.simulate_study(n_subjects=2)
