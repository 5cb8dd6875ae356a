"""Which model the settings choose, and which one a verdict leads to."""

import itertools
from typing import get_args

import pytest

from napari_iclass import Settings
from napari_iclass.core.catalogue import MODELS
from napari_iclass.core.judge.verdict import Verdict
from napari_iclass.core.settings import Sample, Scatterer
from napari_iclass.errors import SettingsError


@pytest.mark.parametrize(("scatterer", "sample"), [*itertools.product(get_args(Scatterer), get_args(Sample))])
def test_each_choice_has_one_model_or_a_clear_error(scatterer, sample):
    choice = {"scatterer": scatterer, "sample": sample}
    takers = [model for model in MODELS.values() if model.chosen_by == choice]
    if takers:
        assert takers == [Settings(**choice).model]
    else:
        with pytest.raises(SettingsError, match=f"{sample} sample.*{scatterer}.*Set the sample to still"):
            Settings(**choice)


@pytest.mark.parametrize(
    ("tried", "cause", "remedy"),
    [
        ("static", "psf_varies", {"scatterer": "varying"}),
        ("varying", "psf_varies", {}),
        ("varying", "scatterer_changes", {"scatterer": "changing"}),
        ("changing", "speckled_light", {"scatterer": "static"}),
        ("changing", "light_unsteady", {}),
        ("static", "uneven_focus", {}),
        ("static", "only_noise", {}),
        ("static", None, {}),
    ],
)
def test_a_remedy_never_names_the_model_that_ran(tried, cause, remedy):
    assert Verdict(False, None, 0.2, cause=cause, model=tried).remedy == remedy


@pytest.mark.parametrize("name", MODELS)
def test_a_remedy_gives_settings_that_its_model_takes(name):
    settings = Settings(method="classic", tile=64, low_pass=0.5).with_remedy(MODELS[name].chosen_by)
    assert (settings.model.name, settings.low_pass) == (name, 0.5)
