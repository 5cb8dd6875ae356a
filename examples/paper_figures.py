"""Redo the simulations of the I-CLASS paper (Figs. 1, S1 and S3) with the paper's own method.

The objects and scatterers come from this project's simulator, so the pictures agree only in kind.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from napari_iclass import Settings, compare, reconstruct
from napari_iclass.core.similarity import score
from napari_iclass.simulation import Scene, bar_groups, simulate

CLASSIC = Settings(method="classic", iterations=250)


def show(panel, image, title):
    panel.imshow(image, cmap="inferno", vmin=0, vmax=np.percentile(image, 99.998))
    panel.set_title(title, fontsize=10)
    panel.set_axis_off()


def gallery(pictures, columns):
    rows = len(pictures) // columns
    figure = Figure(figsize=(2.5 * columns, 2.7 * rows), layout="constrained")
    for panel, (title, image) in zip(figure.subplots(rows, columns).flat, pictures.items(), strict=True):
        show(panel, image, title)
    return figure


def concept(simulation, result):
    """Fig. 1: the matrix's column and diagonal, before and after correction."""
    truth, image = simulation.truth, result.image()
    column = result.column(*np.unravel_index(image.argmax(), image.shape))
    scored = {"Virtual confocal": result.confocal, "CLASS": result.class_image, "I-CLASS": image}
    pictures = {f"{name} ({score(picture, truth):.2f})": picture for name, picture in scored.items()}
    pictures |= {"True object": truth, "Matrix column": column.before, "Corrected column": column.after}
    return gallery(pictures | {"Estimated PSF": result.psf, "True PSF": simulation.psf}, 4)


def sigma_sweep(simulation, result):
    """Fig. S1: haze at a high σ, noise at a low one."""
    sigmas = {"Phase only": np.inf, "Too high": 8 * result.sigma, "Automatic": result.sigma, "Too low": 1e-4}
    images = {
        f"{name}, σ = {sigma:.2g}".replace("inf", "∞"): result.image(sigma) for name, sigma in sigmas.items()
    }
    return gallery(
        {f"{title} ({score(image, simulation.truth):.2f})": image for title, image in images.items()}, 4
    )


def dip(group, image):
    """How far the profile falls between the three bars, as a share of their height."""
    offsets, values = group.profile(image)
    at = np.interp(np.arange(-2, 3) / 2 * group.period, offsets, values)
    return 1 - at[1::2].max() / at[::2].min()


def resolve_bars(side):
    """The chart uncorrected, corrected and through clear optics, and bars too fine for those optics."""
    optics = {"halo": side / 13, "pupil": 0.08, "speckle_pupil": 0.25, "photons": 50_000}
    scene = Scene(target="resolution", frames=400, shape=(side, side), fill=0.7, **optics)
    simulation = simulate(scene)
    result = reconstruct(simulation.frames, CLASSIC)
    comparison = compare(result, simulation.without_scatterer().frames, sigma=0.05)
    diffraction_limit = 1 / (2 * scene.pupil)
    group = next(g for g in bar_groups(scene.shape, scene.fill) if g.period < diffraction_limit)
    return result.confocal, comparison.aligned, comparison.reference, group


def resolution(confocal, corrected, widefield, group):
    """Fig. S3: bars that widefield cannot resolve, even with no scatterer."""
    figure = Figure(figsize=(10, 5.6), layout="constrained")
    panels = figure.subplot_mosaic("abc;def", height_ratios=(3, 2))
    show(panels["a"], confocal, "Virtual confocal")
    corner, size = np.array(group.centre) - 2 * group.period, 4 * group.period
    for name, image, keys in (("I-CLASS", corrected, "be"), ("Widefield, no scatterer", widefield, "cf")):
        show(panels[keys[0]], image, name)
        panels[keys[0]].add_patch(Rectangle(corner[::-1], size, size, fill=False, edgecolor="cyan"))
        top, left = corner.round().astype(int)
        show(
            panels[keys[1]],
            image[top : top + round(size), left : left + round(size)],
            f"dip {max(dip(group, image), 0):.0%}",
        )
        offsets, values = group.profile(image)
        panels["d"].plot(offsets, values / values.max(), label=name)
    panels["d"].set(xlabel="pixels", ylim=(0, 1.05), title=f"Bars {group.period:.1f} pixels apart")
    panels["d"].legend(loc="lower center", fontsize=8)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("paper-figures"), help="a folder")
    parser.add_argument("--size", type=int, default=256, help="pixels a side")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)

    simulation = simulate(
        Scene(target="filaments", frames=150, shape=(arguments.size,) * 2, fill=0.7, photons=5000)
    )
    result = reconstruct(simulation.frames, CLASSIC)
    figures = {
        "paper-1.png": concept(simulation, result),
        "paper-s1.png": sigma_sweep(simulation, result),
        "paper-s3.png": resolution(*resolve_bars(arguments.size)),
    }
    for name, figure in figures.items():
        figure.savefig(arguments.output / name, dpi=100)
        print(f"Wrote {arguments.output / name}")


if __name__ == "__main__":
    main()
