"""Print the figures of docs/live.md: python benchmarks/live.py pace, long (both when idle) or enough."""

import argparse
import itertools
import time
import tracemalloc

import numpy as np

from napari_iclass import Settings, reconstruct
from napari_iclass.core.similarity import score
from napari_iclass.live import ENOUGH_QUALITY, Live
from napari_iclass.simulation import Scene, simulate

CPU = Settings(device="cpu")
# One that is soon reliable, a dim one, and one that never is, whose fits all start cold and run long.
PACED = {
    "beads": {"photons": 2000},
    "dim filaments": {"target": "filaments", "photons": 150},
    "wrong model": {"photons": 2000, "unstable_scatterer": True, "even_light": True},
}


def pace(arguments):
    """Frames come by the clock, whatever the updates do. The waits run from the second frame to the end."""
    for name in arguments.scenes:
        sample = simulate(Scene(frames=arguments.frames, shape=(arguments.size,) * 2, **PACED[name]))
        ends, adds = [], []
        with Live(CPU, lambda update, ends=ends: ends.append((time.perf_counter(), update.frames))) as live:
            start = time.perf_counter()
            for second, frame in enumerate(sample.frames):
                time.sleep(max(start + second - time.perf_counter(), 0))
                before = time.perf_counter()
                live.add(frame)
                adds.append(time.perf_counter() - before)
            result = live.result()
        times, counts = np.transpose(ends)
        waits = np.diff(times, prepend=start + 1)
        print(
            f"{name}: {len(waits)} updates, every {np.median(waits):.1f} s (median); the longest wait was "
            f"{waits.max():.1f} s, for {counts[waits.argmax()]:.0f} frames, and {np.sum(waits > 3)} over "
            f"3 s. The slowest add took {1000 * max(adds):.0f} ms. At the end: {result.frames_used} frames, "
            f"{result.verdict.word}, score {score(result.image(), sample.truth):.3f}."
        )


def long(arguments):
    """One more update after ten times `--frames`, beside an ordinary run of the same frames."""
    scene = Scene(frames=10 * arguments.frames, shape=(arguments.size // 4,) * 2, **PACED["beads"])
    frames = simulate(scene).frames

    def cost(work):
        tracemalloc.start()
        start = time.perf_counter()
        work()
        seconds, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return f"{seconds:.1f} s and {peak / 1e6:.0f} MB"

    print(f"{len(frames)} frames hold {frames.nbytes / 1e6:.0f} MB.")
    print("An ordinary run:", cost(lambda: reconstruct(frames, CPU)))
    with Live(CPU) as live:
        for frame in frames[:-1]:
            live.add(frame)
        live.result()
        print("An update:", cost(lambda: (live.add(frames[-1]), live.result())))


def enough(arguments):
    """Stop at the first `enough`, and compare that image's score with the score of all the frames."""
    losses, shape = [], (arguments.size // 4,) * 2
    for target, photons, seed in itertools.product(
        ("beads", "filaments", "cells", "resolution"), (50, 300, 5000), range(arguments.seeds)
    ):
        sample = simulate(
            Scene(target=target, photons=photons, seed=seed, frames=arguments.frames, shape=shape)
        )
        with Live(CPU) as live:
            for frame in sample.frames:
                live.add(frame)
                is_looked_at = 1 < live.count < 40 or live.count % 10 == 0  # which saves time
                if is_looked_at and live.result() and live.enough:
                    break
            result = live.result()
        stopped, best = (score(r.image(), sample.truth) for r in (result, reconstruct(sample.frames, CPU)))
        ending = f"enough at {live.count}" if live.enough else "never enough"
        print(f"{target}, {photons} photons, seed {seed}: {ending}, score {stopped:.3f}, with all {best:.3f}")
        if live.enough:
            losses.append(best - stopped)
    print(
        f"At quality {ENOUGH_QUALITY}, {len(losses)} stopped, and lost {np.median(losses):.3f} (median), "
        f"{max(losses):.3f} at worst."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("pace", "long", "enough"))
    parser.add_argument("--frames", type=int, default=150)
    parser.add_argument("--size", type=int, default=512, help="For pace; the others take a quarter of it.")
    parser.add_argument("--scenes", nargs="+", choices=PACED, default=PACED)
    parser.add_argument("--seeds", type=int, default=2)
    arguments = parser.parse_args()
    {"pace": pace, "long": long, "enough": enough}[arguments.part](arguments)
