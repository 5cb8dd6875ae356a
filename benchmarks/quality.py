"""Print the quality figures of the docs, all on simulated stacks: python benchmarks/quality.py [PART ...]"""

import sys
import time

import numpy as np
from scipy import ndimage

from napari_iclass import Settings, reconstruct
from napari_iclass.core.similarity import register, score, shift_image
from napari_iclass.simulation import Scene, simulate

SEEDS = range(3)
FAULTS = {"cosmic_rays": 20, "hot_pixels": 1e-3, "noisy_pixels": 1e-3, "flicker": 0.05, "bleaching": 0.4}


def report(label, settings=None, reweighting=None, **scene):
    """Means over the seeds."""
    rows = []
    for seed in SEEDS:
        simulation = simulate(Scene(**{"photons": 5000, "frames": 30, "seed": seed, **scene}))
        start = time.perf_counter()
        result = reconstruct(simulation.frames, settings)
        seconds = time.perf_counter() - start
        images = result.confocal, result.image(reweighting=reweighting)
        rows.append([*(score(image, simulation.truth) for image in images), seconds, bool(result.reliable)])
    before, after, seconds, reliable = np.mean(rows, axis=0)
    tally = f"{reliable * len(rows):.0f} of {len(rows)} reliable"
    print(f"  {label:44}{before:.2f} -> {after:.2f}  {tally}  {seconds:.1f} s", flush=True)


def dim_over_bright(image, truth):
    """The mean of `image` over the dimmest quarter of `truth`, as a share of that over the brightest.

    Both are registered and blurred by two pixels, and an eighth of the field is left out along each edge.
    """
    inside = tuple(slice(side // 8, side - side // 8) for side in truth.shape)
    image = shift_image(image, register(image, truth).shift)
    found, true = (ndimage.gaussian_filter(each, 2, output=float)[inside] for each in (image, truth))
    low, high = np.quantile(true, (0.25, 0.75))
    return found[true <= low].mean() / found[true >= high].mean()


def brightness():
    """Samples that run past the edge: `dim_over_bright` in truth and as found, and the share of the light."""
    cases = {
        "filaments": {"target": "filaments"},
        "filaments, 200 photons": {"target": "filaments", "photons": 200},
        "filaments in a glow": {"target": "filaments", "background": 0.3},
        "cells": {"target": "cells"},
        "cells in a glow, Gaussian beam": {"target": "cells", "background": 0.2, "beam": 150},
        "tissue": {"target": "tissue"},
        "tissue in a glow": {"target": "tissue", "background": 0.5},
    }
    common = {"shape": (192, 192), "fill": 1.3, "halo": 12, "frames": 60, "photons": 5000}
    for label, scene in cases.items():
        rows = []
        for seed in SEEDS:
            made = simulate(Scene(**common | scene, seed=seed))
            result, truth = reconstruct(made.frames), made.truth
            images = truth, result.image(), result.image(reweighting="balanced")
            light = result.image().mean() / (made.frames.mean() - made.scene.offset)
            rows.append([*(dim_over_bright(each, truth) for each in images), score(images[1], truth), light])
        print(
            "  {:32}true {:.2f}  restored {:.2f}  balanced {:.2f}  score {:.2f}  light {:.2f}".format(
                label, *np.mean(rows, axis=0)
            )
        )


def scenes():
    report("beads, 64 pixels", shape=(64, 64))
    report("filaments, oversampled", target="filaments", pupil=0.08)
    report("filaments, undersampled", target="filaments", pupil=0.45)
    report("filaments, noise-free", target="filaments", photons=None)
    report("filaments, no scatterer", target="filaments", halo=0)
    report("filaments, camera faults", target="filaments", blank_frames=(3,), **FAULTS)
    report("the same, not repaired", Settings(repair=False), target="filaments", blank_frames=(3,), **FAULTS)
    report("beads, 100 photons", photons=100)
    report("beads, 20 photons", photons=20)
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(256, 256)), 3)
    for contrast in (0.3, 0.1):
        target = np.maximum(1 + contrast * texture / texture.std(), 0)
        report(f"a full field of {contrast:.0%} contrast", target=target, fill=1)
    report("cells, full field, halo of 25%", target="cells", fill=1, halo=64)
    report("cells, full field, halo of 50%", target="cells", fill=1, halo=128)


def widths():
    """The map over the halo's radius and the object's width, both as shares of a field of 192 pixels."""
    halos, fills, side = (0.06, 0.12, 0.25, 0.5, 1), (0.12, 0.25, 0.5, 1), 192
    print("  object", *(f"{halo:7.0%}" for halo in halos))
    for fill in fills:
        cells = []
        for halo in halos:
            scene = {"target": "filaments", "shape": (side, side), "fill": fill, "halo": halo * side}
            made = [simulate(Scene(**scene, frames=30, photons=5000, seed=seed)) for seed in SEEDS]
            results = [reconstruct(each.frames) for each in made]
            scores = [score(result.image(), each.truth) for result, each in zip(results, made, strict=True)]
            cells.append(f"{np.mean(scores):.2f}({sum(result.reliable is True for result in results)})")
        print(f"  {fill:6.0%}", *cells, flush=True)


def edges():
    for edge in ("smooth", "none", "tukey", "hann"):
        report(edge, Settings(edge=edge), target="cells", fill=1, halo=40)


def bench():
    """Imperfect benches, with the repairs that answer them switched off and on."""
    for label, scene in (("20 pixels of drift", {"drift": 20}), ("3 pixels of shake", {"shake": 3})):
        for align in (False, None):
            report(f"{label}, align={align}", Settings(align=align), target="filaments", **scene)
    report("a slow diffuser", target="filaments", persistence=0.9)
    report("a diffuser that repeats after 10", target="filaments", period=10)


def restoration():
    scenes = {
        "filaments, 10 frames": {"target": "filaments", "frames": 10},
        "cells, coarse speckle": {"target": "cells", "speckle_pupil": 0.06},
        "filaments, haze": {"target": "filaments", "haze": 2},
        "filaments, past the edge": {"target": "filaments", "fill": 1.5},
    }
    for label, scene in scenes.items():
        for reweighting in ("balanced", "restored"):
            report(f"{label}, {reweighting}", reweighting=reweighting, **scene)


def svd():
    points = np.zeros((256, 256))
    points[tuple(np.random.default_rng(0).integers(70, 186, (2, 12)))] = 1
    scene = {"target": ndimage.gaussian_filter(points, 0.8), "fill": 1, "frames": 300, "photons": 10}
    for method, reweighting in (("classic", "image"), ("robust", "balanced")):
        for span in (None, (0, 12)):
            report(f"{method}, svd={span}", Settings(method=method, svd=span), reweighting, **scene)


def tiles():
    for target in ("beads", "filaments", "cells"):
        for tile in (None, 96):
            report(f"{target}, tile={tile}", Settings(tile=tile), target=target, fill=1, halo=8, patches=2)


if __name__ == "__main__":
    parts = {
        part.__name__: part for part in (scenes, brightness, widths, bench, restoration, edges, svd, tiles)
    }
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(f"{__doc__}\nThe parts are {', '.join(parts)}.")
    for name in sys.argv[1:] or parts:
        print(f"{name} (uncorrected -> corrected score)")
        parts[name]()
