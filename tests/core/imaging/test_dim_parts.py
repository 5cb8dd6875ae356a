"""The default image keeps dim parts and dark ones as they are, which a correlation cannot show."""

from functools import cache

import numpy as np
import pytest
from scipy import ndimage

from benchmarks.quality import dim_over_bright
from napari_iclass import Settings, iterate
from napari_iclass.core.similarity import register, score, shift_image
from napari_iclass.io.saving.subject import find_subject
from napari_iclass.simulation import Scene, simulate

FULL = {"shape": (128, 128), "fill": 1.3, "halo": 8, "photons": 10_000, "frames": 60}
BENCHES = {
    "tissue": (FULL | {"target": "tissue", "frames": 100}, {}),
    "glow": (FULL | {"target": "filaments", "background": 0.3}, {}),
    "beam": (FULL | {"target": "cells", "background": 0.2, "beam": 90}, {}),
    "dark": (FULL | {"target": "filaments"}, {}),
    "dark and dim": (FULL | {"target": "filaments", "photons": 200}, {}),
    "tiles": (FULL | {"target": "cells", "background": 0.2, "shape": (112, 160)}, {"tile": 112}),
    "varying": (
        FULL | {"target": "filaments", "background": 0.15, "patches": 2, "frames": 30},
        {"scatterer": "varying"},
    ),
    "deep": (
        FULL | {"target": "cells", "depths": (10,), "deep_light": 0.3, "frames": 40},
        {"sample": "deep"},
    ),
}


@cache
def run(name):
    scene, settings = BENCHES[name]
    simulation = simulate(Scene(**scene))
    *_, step = iterate(simulation.frames, Settings(**settings))
    return simulation.truth, step.preview().image, step.result(adviser=None)


@pytest.mark.parametrize("name", BENCHES)
def test_the_dimmest_quarter_keeps_its_share_of_the_brightest(name):
    truth, _, result = run(name)
    assert dim_over_bright(result.image(), truth) == pytest.approx(dim_over_bright(truth, truth), abs=0.1)
    assert score(result.image(), truth) > 0.8


@pytest.mark.parametrize("name", ["tissue", "glow", "dark", "varying"])
def test_the_preview_does_not_jump_when_the_run_ends(name):
    truth, preview, result = run(name)
    assert dim_over_bright(preview, truth) == pytest.approx(dim_over_bright(result.image(), truth), abs=0.1)
    assert preview.mean() == pytest.approx(result.image().mean(), rel=0.3)


def test_an_empty_surround_stays_black():
    simulation = simulate(Scene(target="cells", shape=(128, 128), frames=30, photons=3000))
    *_, step = iterate(simulation.frames)
    image, truth = step.result(adviser=None).image(), simulation.truth
    image = shift_image(image, register(image, truth).shift)
    empty = ndimage.maximum_filter(truth, 9) == 0
    assert np.sqrt(np.mean(image[empty] ** 2)) < 0.025 * image[truth > 0.5].mean()


def test_the_contrast_shows_all_of_a_continuous_sample():
    image = run("tissue")[2].image().copy()
    image[60:64, 60:64] *= 3
    subject = find_subject(image)
    assert image[subject.box].shape == image.shape
    assert np.quantile(image, 0.01) > subject.limits[0] + 0.1 * np.ptp(subject.limits)


@pytest.mark.parametrize("name", ["tissue", "dark"])
@pytest.mark.parametrize("kind", ["restored", "image"])
def test_every_sixth_of_the_range_of_sigma_changes_the_picture(name, kind):
    result = run(name)[2]
    images = (result.image(sigma, kind) for sigma in np.geomspace(*result.sigma_range, 7))
    shown = np.array([np.interp(image, find_subject(image).limits, (0, 1)) for image in images])
    assert (np.diff(shown, axis=0).std(axis=(1, 2)) > 0.04 * shown.std(axis=(1, 2))[1:]).all()


def test_many_frames_show_bars_that_clear_optics_do_not_pass():
    pupil, period = 0.1, 4  # the cutoff is at a period of 5 pixels
    y, x = np.indices((96, 96))
    bars = (x % period < period / 2) * ((x // 16 + y // 16) % 2)
    simulation = simulate(
        Scene(target=bars, shape=(128, 128), fill=0.75, pupil=pupil, frames=300, photons=20_000)
    )
    *_, step = iterate(simulation.frames)
    result = step.result(adviser=None)

    def modulation(image):
        spectrum = np.abs(np.fft.rfft(image.sum(axis=0)))
        return spectrum[128 // period] / spectrum[0]

    assert modulation(simulation.without_scatterer().frames.mean(axis=0) - 100) < 0.02
    assert modulation(result.image()) > 0.2 * modulation(simulation.truth)
    assert result.resolution.period < 1 / (2 * pupil)
