"""The figures and the picture of docs/depth.md: python benchmarks/depth.py [PART ...]"""

import sys
import tracemalloc
from dataclasses import replace

import numpy as np
from scatterers import CPU, draw, timed
from scipy import ndimage, signal

from napari_iclass import plan_memory, reconstruct
from napari_iclass.core.similarity import score
from napari_iclass.simulation import Scene, simulate
from napari_iclass.simulation.speckle import complex_noise, illuminations, pupil_mask

DEEP = CPU.replace(sample="deep")
SCENE = Scene(frames=60, shape=(160, 160), fill=0.7, halo=14, photons=10_000)
TWO = replace(SCENE, deep_target="filaments", depths=(10,))


def report(name, frames, planes):
    """Each true plane's best score, or only the projection's if there are too many to tell apart."""
    plain, result = reconstruct(frames, CPU), reconstruct(frames, DEEP)
    truth = np.sum(planes, axis=0)
    each = [
        round(max(score(plane, true) for plane in result.planes), 2) for true in planes if len(planes) <= 5
    ]
    print(
        f"  {name}: projection {score(plain.image(), truth):.2f} ({plain.verdict.word}) → "
        f"{score(result.image(), truth):.2f} ({result.verdict.word}), {len(result.planes)} planes {each}, "
        f"depths {None if result.depths is None else result.depths.round(1)}",
        flush=True,
    )
    return plain, result


def recorded(planes, depths, tails=False):
    """Any planes under their own speckle, behind one screen: the simulator's, or one with power-law tails."""
    rng, side = np.random.default_rng(0), 2 * SCENE.shape[0]
    steps = np.fft.fftfreq(side, 1 / side)
    radius = np.hypot(steps[:, None], steps)
    envelope = (1 + (radius / 6) ** 2) ** -0.75 if tails else np.exp(-0.5 * (radius / SCENE.halo) ** 2)
    screen = np.angle(np.fft.fft2(complex_noise(side**2, rng).reshape(side, side) * envelope))
    light = np.zeros((SCENE.frames, *SCENE.shape))
    for index, (plane, depth) in enumerate(zip(planes, depths, strict=True)):
        phase = screen + depth * (radius / side / SCENE.pupil) ** 2
        psf = np.fft.fftshift(
            abs(np.fft.ifft2(pupil_mask(phase.shape, SCENE.pupil) * np.exp(1j * phase))) ** 2
        )
        lit = np.array([plane * each for _, each in zip(light, illuminations(SCENE, index), strict=False)])
        light += signal.fftconvolve(lit, psf[None, 1:, 1:].astype("f4"), "same", axes=(1, 2))
    return rng.poisson(light.clip(0) * (SCENE.photons / light.mean(0).max()) + 100).astype("u2")


def planes():
    sample = simulate(TWO)
    plain, result = report("two planes", sample.frames, sample.planes)
    shown = {
        f"plane at {depth:.1f} rad": each for depth, each in zip(result.depths, result.planes, strict=True)
    }
    draw("depth", {"mean frame": sample.frames.mean(0), "default run": plain.image(), **shown})
    sample = simulate(replace(SCENE, depths=(-12, -6, 6, 12), frames=80))
    report("five planes", sample.frames, sample.planes)


def real():
    beads, filaments = simulate(replace(TWO, frames=1)).planes
    labels, count = ndimage.label(beads > 0)
    depths = np.linspace(-8, 8, 17)
    level = np.random.default_rng(0).integers(len(depths), size=count + 1)[labels]
    layers = [beads * (level == index) for index in range(len(depths))]
    report("beads at random depths within 16 rad", recorded(layers, depths), layers)
    level = np.clip((np.arange(160) - 24) * len(depths) // 112, 0, len(depths) - 1)
    layers = [filaments * (level == index) for index in range(len(depths))]
    report("a sheet tilted by 16 rad", recorded(layers, depths), layers)
    for light in 0.3, 0.1:
        sample = simulate(replace(SCENE, depths=(10,), deep_light=light))
        report(f"a plane with {light} of the light", sample.frames, sample.planes)
    report("long tails", recorded([beads, filaments], (0, 10), tails=True), [beads, filaments])


def speed(scene):
    frames = simulate(scene).frames
    (_, plain_seconds), (result, seconds) = timed(frames, CPU), timed(frames, DEEP)
    tracemalloc.start()  # which slows a run
    reconstruct(frames, DEEP)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(
        f"  {'×'.join(map(str, frames.shape))}, {len(result.planes)} planes: {seconds:.1f} s of CPU, "
        f"{seconds / plain_seconds / len(result.planes):.1f} default runs a plane, "
        f"{1e6 * seconds / frames[0].size:.0f} µs a pixel, "
        f"{peak / 1e6:.0f} MB of {plan_memory(frames, DEEP).needed / 1e6:.0f} planned",
        flush=True,
    )


def cost():
    for depths in (), (10,), (-12, -6, 6, 12):
        speed(replace(SCENE, depths=depths, frames=80))


def area():
    for side in 160, 320, 480:
        speed(replace(SCENE, depths=(10,), shape=(side, side)))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (planes, real, cost, area)}
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(f"{__doc__}\nThe parts are {', '.join(parts)}.")
    for name in sys.argv[1:] or parts:
        print(name, flush=True)
        parts[name]()
