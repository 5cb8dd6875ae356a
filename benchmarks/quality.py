"""Print the quality figures of the docs, all on simulated stacks: python benchmarks/quality.py [PART ...]"""

import collections
import sys
import time

import numpy as np
from scipy import ndimage

from napari_iclass import Settings, reconstruct
from napari_iclass.core.similarity import score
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


def edges():
    for edge in ("smooth", "none", "tukey", "hann"):
        report(edge, Settings(edge=edge), target="cells", fill=1, halo=40)


def verdicts():
    """Small random scenes, where chance agreement is likeliest. Scores are against clear optics."""
    rng, tally = np.random.default_rng(0), collections.Counter()
    for seed in range(300):
        kind, side = (
            rng.choice(["scatterer", "scatterer", "still light", "unstable"]),
            rng.choice([64, 96, 128]),
        )
        scene = Scene(
            target=str(rng.choice(["beads", "filaments", "cells"])),
            frames=rng.choice([6, 10, 20, 40]),
            shape=(side, side),
            fill=rng.choice([0.6, 1]),
            halo=side * rng.choice([0.06, 0.12, 0.18]),
            pupil=rng.choice([0.1, 0.2, 0.35]),
            photons=rng.choice([300, 3000, 20_000]),
            still_light=kind == "still light",
            unstable_scatterer=kind == "unstable",
            seed=seed,
        )
        simulation = simulate(scene)
        result = reconstruct(simulation.frames, Settings(iterations=120))
        if kind == "scatterer":
            recovered = score(result.image(), simulation.without_scatterer().frames.mean(0)) >= 0.75
            kind = "score of 0.75 or more" if recovered else "score under 0.75"
        tally[kind, bool(result.reliable)] += 1
    for kind in sorted({kind for kind, _ in tally}):
        print(f"  {kind:44}{tally[kind, True]} reliable, {tally[kind, False]} not")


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
    parts = {part.__name__: part for part in (scenes, edges, verdicts, svd, tiles)}
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(f"{__doc__}\nThe parts are {', '.join(parts)}.")
    for name in sys.argv[1:] or parts:
        print(f"{name} (uncorrected -> corrected score)")
        parts[name]()
