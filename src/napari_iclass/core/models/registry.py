"""The models that there are, and which of them a run's settings choose."""

import importlib
from functools import cache
from typing import Any

from napari_iclass.core.models.protocol import Model
from napari_iclass.errors import SettingsError

# The default comes first. The others are asked for advice in this order, the most telling trial first.
PACKAGES = "static", "moving", "changing", "varying", "deep"
CHOOSING = "scatterer", "sample"  # the settings that choose a model


@cache
def models() -> dict[str, Model]:
    found = (importlib.import_module(f"napari_iclass.core.models.{name}").MODEL for name in PACKAGES)
    return {model.name: model for model in found}


def model_for(settings: Any) -> Model:
    """The model that a `Settings` chooses."""
    choice = {name: getattr(settings, name) for name in CHOOSING}
    for model in models().values():
        if model.chosen_by == choice:
            return model
    choices = [model.chosen_by for model in models().values()]
    samples = [each["sample"] for each in choices if each["scatterer"] == settings.scatterer]
    scatterers = [each["scatterer"] for each in choices if each["sample"] == settings.sample]
    remedy = f"Set the sample to {' or '.join(samples)}"
    if scatterers:
        remedy += f", or the scatterer to {' or '.join(scatterers)}"
    raise SettingsError(
        f"A {settings.sample} sample behind a {settings.scatterer} scatterer is not supported. {remedy}."
    )


def changes_between(old: Model, new: Model) -> dict[str, str]:
    """The settings to change, so that they choose `new` in place of `old`."""
    return {name: value for name, value in new.chosen_by.items() if value != old.chosen_by[name]}


def remedy_for(cause: str | None, tried: str) -> dict[str, str]:
    """The settings to change after the model named `tried` gave a verdict with this cause; often none."""
    for model in models().values():
        if cause in model.cures:
            return changes_between(models()[tried], model)
    return {}
