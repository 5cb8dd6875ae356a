import json
import re
from pathlib import Path

import pytest
from pydantic import TypeAdapter

from napari_iclass import load_result
from napari_iclass.core.judge.verdict import HALVES, Doubt, SavedVerdict, Verdict, judge_tiles, verdict_entry

FIXTURES = Path(__file__).parents[2] / "io" / "saving" / "fixtures"
DIM = Doubt("too_dim", "It is dim.", "Add light. Or wait.")


def test_a_doubt_keeps_the_name_of_the_figure():
    verdict = Verdict(True, 0.4, 0.6, measure=HALVES).doubted(DIM)
    assert (
        verdict.message
        == "Not reliable (agreement of the halves 0.40, 0.60 needed): it is dim. Add light. Or wait."
    )


@pytest.mark.parametrize(
    "verdict",
    [
        Verdict(True, 0.9, 0.15, "Both planes (all of them) agree.", advice="They are in order."),
        Verdict(True, -0.01, 0.15, measure=HALVES).doubted(DIM),
        Verdict(True, 0.7, 0.15).doubted(DIM._replace(certain=False)),
        Verdict(True, None, 0.15).doubted(DIM._replace(seen="Too bright (2.5% of all values).", advice="")),
    ],
)
def test_the_fields_are_read_back_and_recovered_from_a_message_alone(verdict):
    entry = verdict_entry(verdict)
    old = {name: entry[name] for name in ("reliable", "figure", "threshold", "message", "cause")}
    assert [TypeAdapter(SavedVerdict).validate_python(each) for each in (entry, old)] == [verdict, verdict]


@pytest.mark.parametrize("folder", sorted(FIXTURES.iterdir()), ids=lambda folder: folder.name)
def test_saved_results_keep_their_message(folder):
    verdict = load_result(folder).verdict
    assert verdict.message == json.loads((folder / "result.json").read_bytes())["verdict"]["message"]
    assert verdict.seen[0].isupper()
    assert not re.search(r"\d\.\d", verdict.seen + verdict.advice)


def test_tiles_pass_on_the_words_of_their_main_cause():
    good = Verdict(True, 0.8, 0.2)
    unsure = good.doubted(DIM._replace(certain=False))
    verdict = judge_tiles([good, unsure, unsure], 3)
    assert (verdict.reliable, verdict.seen, verdict.advice) == (None, DIM.seen, DIM.advice)
    assert verdict.message.startswith("Not judged everywhere (1 of 3 tiles pass")
