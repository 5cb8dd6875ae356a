"""How often the verdict misleads on random benches of every kind, and what each rule and limit buys.

python benchmarks/verdict.py make TABLE FIRST_SEED COUNT    adds the figures of so many benches to a table
python benchmarks/verdict.py rates TABLE                    prints the error rates
python benchmarks/verdict.py rules TABLE                    leaves out each rule, and moves each limit

The last two apply today's rules to the saved figures, and take seconds. Fit rules on seeds under 10,000 only.
The manual reports those from 10,000 up.
"""

import argparse
import collections
import inspect
import json
import math
from pathlib import Path

import numpy as np
from scipy import ndimage

from napari_iclass import Settings, reconstruct
from napari_iclass.core.judge import causes, evidence, rules
from napari_iclass.core.judge.verdict import VERDICTS
from napari_iclass.core.models.changing import checks as changing
from napari_iclass.core.models.deep import checks as deep
from napari_iclass.core.models.moving import checks as moving
from napari_iclass.core.similarity import score
from napari_iclass.core.solve import kind
from napari_iclass.simulation import Scene, simulate

RIGHT, WRONG = 0.8, 0.6  # of the score, against the object slightly blurred
SETTINGS = {
    "static": Settings(),
    "changing": Settings(scatterer="changing"),
    "varying": Settings(scatterer="varying"),
    "moving": Settings(sample="moving"),
    "deep": Settings(sample="deep"),
}
# Each record of figures, and the module with its rules. `varying` and a single plane use those of `static`.
JUDGES = {evidence.Figures: causes, changing.Figures: changing, moving.Figures: moving, deep.Figures: deep}

# These causes blame nothing, or only what the figures show directly. Any other needs the bench to have it.
ALWAYS_TRUE = {None, "unconfirmed", "blurred", "faint_focus", "halves_disagree", "unsettled", "faint_plane"}
ALWAYS_TRUE |= {"too_dim", "little_detail", "out_of_register"}
NO_SPECKLE = {"only_noise", "only_shake", "stuck_diffuser", "few_patterns", "not_speckle", "unlike_speckle"}
CHANGES = {"scatterer_changes", "scatterer_unsteady", "unlike_speckle", "roles_swapped"}
# An option of the simulator: its values, and the causes that it makes true.
TROUBLES = {
    "drift": ([2, 8], set()),
    "shake": ([0.5, 2], set()),
    "persistence": ([0.8, 0.99, 0.999], NO_SPECKLE),
    "period": ([1, 2, 3, 8], NO_SPECKLE),
    "haze": ([0.5, 3], {"haze", "other_depth"}),
    "patches": ([2], {"uneven_focus", "psf_varies"}),
    "speckle_pupil": ([0.05, 0.1], set()),
    "even_light": ([True], NO_SPECKLE),
    "unstable_scatterer": ([True], CHANGES),
    "flicker": ([0.1], set()),
    "hot_pixels": ([1e-3], set()),
}


class Dice:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def between(self, low, high):
        return float(np.exp(self.rng.uniform(np.log(low), np.log(high))))


# Each kind of bench gives its options, the causes that are true of it, and the models to run.


def clean(dice):
    return {"fill": dice.between(0.25, 1.5), "halo": dice.between(4, 50)}, set(), ["static", "changing"]


def troubled(dice):
    names = dice.rng.permutation(list(TROUBLES))[:2].tolist()
    true = set().union(*(TROUBLES[name][1] for name in names))
    return {name: dice.pick(*TROUBLES[name][0]) for name in names}, true, ["static"]


def continuous(dice):
    options = {"target": dice.pick("tissue", "tissue", "cells", "filaments"), "fill": 1.4}
    options |= {"background": dice.pick(0, dice.between(0.1, 2)), "beam": dice.pick(0, dice.between(40, 100))}
    return options, set(), ["static", "changing"]


def dim(dice):
    options = {"frames": round(dice.between(30, 400)), "photons": dice.between(0.3, 40), "shape": (80, 80)}
    return options | {"camera": dice.pick("scmos", "emccd", "one bit")}, set(), ["static"]


def patterned(dice):
    options = dice.pick(
        {"stripes": dice.between(4, 14), "frames": 15}, {"lattice": dice.between(7, 22), "frames": 25}
    )
    options |= {"target": dice.pick("tissue", "cells", "filaments", "beads"), "fill": 1.4}
    options |= {"halo": dice.pick(0, dice.between(3, 12))}
    true = {
        "patterned_light",
        "misaligned",
        "unlike_speckle",
        "not_speckle",
        "few_patterns",
        "light_unsteady",
    }
    return options, true, ["static", "changing"]


def changing_scatterer(dice):
    options = {"even_light": True, "unstable_scatterer": True, "halo": dice.between(3, 22)}
    options |= {"target": dice.pick("beads", "filaments", "cells", "tissue"), "fill": dice.between(0.25, 1.4)}
    return options | {"flicker": dice.pick(0, 0, 0.05, 0.2)}, CHANGES, ["static", "changing"]


def film(dice):
    options = {
        "target": dice.pick("swimmers", "swimmers", "cells"),
        "motion": dice.between(1, 4),
        "fill": 0.6,
    }
    options |= {"frames": round(dice.between(6, 30)), "background": dice.pick(0, dice.between(0.02, 0.5))}
    return (
        options,
        {"sample_moves", "background_glow", "unlike_speckle", "not_speckle", "scatterer_unsteady"},
        ["static", "moving"],
    )


def no_film(dice):
    options, true = dice.pick(
        ({"even_light": True, "unstable_scatterer": True}, CHANGES | {"scatterer_touched", "only_shifted"}),
        ({"even_light": True, "shake": 3}, {"only_shifted"}),
    )
    return options | {"frames": round(dice.between(6, 24))}, true, ["moving"]


def layered(dice):
    options, true, model = dice.pick(
        ({"patches": 2, "fill": 1, "halo": dice.between(4, 10)}, {"uneven_focus", "psf_varies"}, "varying"),
        ({"depths": (dice.between(4, 12),)}, {"other_depth", "haze", "uneven_focus"}, "deep"),
    )
    return options | {"frames": round(dice.between(15, 30))}, true, ["static", model]


KINDS = (clean, troubled, continuous, dim, troubled, patterned, changing_scatterer, film, continuous, no_film)
KINDS += (troubled, layered)


def record(options, camera, rng):
    """The simulation, and its frames as that camera gives them."""
    if camera == "scmos":
        return (simulation := simulate(Scene(**options))), simulation.frames
    if camera == "one bit":
        options = options | {"photons": min(options["photons"], 1.5)}
    simulation = simulate(Scene(**options, read_noise=0, offset=0))
    photons = simulation.frames
    if camera == "one bit":
        return simulation, (photons > 0).astype(np.uint8)
    return simulation, (rng.gamma(photons + 1e-9, 30) + rng.normal(500, 10, photons.shape)).astype(np.uint16)


def rows_of(seed):
    dice, make = Dice(seed), KINDS[seed % len(KINDS)]
    options = {"target": dice.pick("beads", "filaments", "cells"), "frames": round(dice.between(10, 60))}
    options |= {"shape": (112, 112), "fill": dice.pick(0.6, 1), "halo": dice.between(6, 20), "seed": seed}
    options |= {"photons": dice.between(150, 15_000), "pupil": dice.between(0.14, 0.3)}
    own, true, models = make(dice)
    camera = own.pop("camera", "scmos")
    simulation, frames = record(options | own, camera, dice.rng)
    for model in models:
        result = reconstruct(frames, SETTINGS[model])
        found, truth = result.image(), simulation.truth
        if model == "moving":
            found, truth = result.film_frame(0), simulation.film[0]
        wrong_model = (
            {"light_unsteady", "speckled_light", "scatterer_static"} if model == "changing" else set()
        )
        yield {
            "kind": make.__name__.replace("_", " "),
            "seed": seed,
            "model": model,
            "score": score(found, ndimage.gaussian_filter(truth, 0.8)),
            "true": sorted(true | wrong_model),
            "reliable": result.reliable,
            "cause": result.verdict.cause,
            "tried": bool(result.verdict.remedy) or result.verdict.cause == "haze",
            "figures": result.verdict.figures,
        }


def load(path):
    rows = [json.loads(line) for line in path.read_text(encoding="utf-8").splitlines()]
    for row in rows:
        values = {name: math.nan if value is None else value for name, value in row["figures"].items()}
        (record_type,) = (each for each in JUDGES if each.__dataclass_fields__.keys() == values.keys())
        row["figures"] = record_type(**values)
    return rows


def outcome(row, without=None):
    """Whether it is reliable, and its cause. What the trial of another model found stays as it was saved."""
    if row["tried"]:
        return row["reliable"], row["cause"]
    kept = [each for each in JUDGES[type(row["figures"])].RULES if each is not without]
    doubt = rules.find_doubt(kept, row["figures"])
    return (True, None) if doubt is None else (False if doubt.certain else None, doubt.cause)


def errors(rows, without=None):
    tally = collections.Counter()
    for row in rows:
        reliable, cause = outcome(row, without)
        tally["fooled"] += row["score"] < WRONG and reliable is True
        tally["doubted right"] += row["score"] > RIGHT and reliable is not True
        tally["refuted wrong"] += row["score"] < WRONG and reliable is False
        tally["true cause"] += cause in row["true"]
        tally["untrue cause"] += cause not in ALWAYS_TRUE and cause not in row["true"]
    return tally


def rates(rows):
    print(
        f"{len(rows)} runs on {len({row['seed'] for row in rows})} benches\n{'':12}",
        *VERDICTS.values(),
        sep=" | ",
    )
    for name, low, high in (("right", RIGHT, 2), ("between", WRONG, RIGHT), ("wrong", -2, WRONG)):
        words = [outcome(row)[0] for row in rows if low <= row["score"] < high]
        print(f"{name:12}", *(words.count(each) for each in VERDICTS), sep=" | ")
    for group in sorted({(row["kind"], row["model"]) for row in rows}):
        part = [row for row in rows if (row["kind"], row["model"]) == group]
        right, wrong = sum(row["score"] > RIGHT for row in part), sum(row["score"] < WRONG for row in part)
        tally = errors(part)
        fooled = f"fooled by {tally['fooled']} of {wrong} wrong"
        doubted = f"doubted {tally['doubted right']} of {right} right"
        print(
            f"{', '.join(group):30}{fooled}, {doubted}, {tally['untrue cause']} of {len(part)} causes untrue"
        )


def takes_figures(function):
    return inspect.isfunction(function) and list(inspect.signature(function).parameters) == ["figures"]


def ablations(rows):
    before = errors(rows)

    def difference(after):
        changes = (
            f"{name} {after[name] - count:+}" for name, count in before.items() if after[name] != count
        )
        return ", ".join(changes) or "no change"

    for each in dict.fromkeys(each for module in JUDGES.values() for each in module.RULES):
        print(f"without {each.test.__name__} ({each.cause}): {difference(errors(rows, each))}")
    for module in (kind, rules, *JUDGES.values()):
        # Only the limits that the rules read; the others decide how the figures are measured.
        functions = (getattr(each, "test", each) for each in vars(module).values())
        read = {name for each in functions if takes_figures(each) for name in each.__code__.co_names}
        for name, value in list(vars(module).items()):
            if name in read and name.isupper() and isinstance(value, int | float):
                found = []
                for factor in (0.8, 1.2):
                    setattr(module, name, value * factor)
                    found.append(difference(errors(rows)))
                setattr(module, name, value)
                print(f"{name} = {value}, lower: {found[0]}; higher: {found[1]}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("action", choices=["make", "rates", "rules"])
    parser.add_argument("table", type=Path)
    parser.add_argument("first_seed", type=int, nargs="?", default=0)
    parser.add_argument("count", type=int, nargs="?", default=600)
    arguments = parser.parse_args()
    if arguments.action == "make":
        for seed in range(arguments.first_seed, arguments.first_seed + arguments.count):
            lines = "".join(f"{json.dumps(row)}\n" for row in rows_of(seed))
            with arguments.table.open("a", encoding="utf-8") as file:
                file.write(lines)
    (ablations if arguments.action == "rules" else rates)(load(arguments.table))
