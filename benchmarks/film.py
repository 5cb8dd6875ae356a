"""The figures and the picture of docs/film.md: python benchmarks/film.py [--device DEVICE] [PART ...]"""

import argparse
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
from scatterers import draw

from napari_iclass import Settings, reconstruct
from napari_iclass.cli import main
from napari_iclass.commands.support import timing
from napari_iclass.core.similarity import score
from napari_iclass.simulation import Scene, simulate


def swimmers(side, frames, halo=0.14):
    shape = side, side
    return simulate(
        Scene(target="swimmers", frames=frames, shape=shape, halo=halo * side, motion=3, photons=3000)
    )


def speed(device):
    """Playback takes one frame at a time. The full film is read through Dask, as `np.asarray` does."""
    for side in (512, 1024):
        result = reconstruct(swimmers(side, 16).frames, Settings(sample="moving", device=device))
        floor = timing.floor_seconds(result.backend, 16, result.shape)
        quick = timing.median_seconds(partial(play, result), 5)
        full = timing.median_seconds(result.film.compute, 3)
        print(
            f"  {side}×{side} on {result.device}: floor {1000 * floor / 16:.2f} ms a frame, quick "
            f"{quick / floor:.1f} floors (at most 3), full {full / floor:.0f} floors (at most 60)"
        )


def play(result):
    for position in range(result.frames_used):
        result.film_frame(position, quick=True)


def memory(device):
    """The host's peak while `napari-iclass restore` streams a film from one file to another."""
    sample = swimmers(256, 10)
    for count in (10, 100, 400, 1600):  # the first also loads the libraries
        with tempfile.TemporaryDirectory() as folder:
            raw, psf, film = (str(Path(folder) / name) for name in ("raw.tif", "psf.tif", "film.tif"))
            tifffile.imwrite(raw, np.tile(sample.frames, (count // 10, 1, 1)), imagej=True)
            tifffile.imwrite(psf, sample.psf)
            tracemalloc.start()
            main(["restore", raw, "--psf", psf, "-o", film, "--device", device])
            print(f"  {count}×256×256: {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")
            tracemalloc.stop()


def picture(device):
    sample = swimmers(160, 30)
    result = reconstruct(sample.frames, Settings(sample="moving", device=device))
    for name, film in (("raw", sample.frames), ("restored", np.asarray(result.film))):
        print(f"  {name}: median score {np.median(list(map(score, film, sample.film))):.2f}")
    panels = {"one frame": sample.frames[0], "restored": result.film_frame(0), "the sample": sample.film[0]}
    draw("film", {**panels, "the film's mean": result.image()})


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, memory, picture)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        print(name, flush=True)
        parts[name](arguments.device)
