"""The tutorials work as written, print what they show, and their intervals are as they say."""

import re

import numpy as np
import pytest
from docs.campaign import follow_campaign
from scipy import stats

from docs.tutorials import assert_as_shown, follow, notebook, shell, steps

pytestmark = pytest.mark.docs

NUMBER = r"(\d+(?:\.\d+)?)"


def followed(name, folder):
    """All that was printed, and all that the notebook displayed."""
    with notebook(folder) as run_cell:
        outcomes = follow(name, folder, run_cell)
    for step, outcome in outcomes:
        assert_as_shown(step, outcome)
        if step["language"] == "python":
            assert outcome.notes == "", "A reader would see a warning."
            figures = sum("image/png" in each for each in outcome.displays)
            assert figures == bool(re.search(r"\.plot\(|plt\.show", step["code"])), step["code"]
    displays = [each for _, outcome in outcomes for each in outcome.displays]
    return "".join(outcome.printed for _, outcome in outcomes), displays


def numbers(pattern, text):
    """The numbers that stand for each # of the pattern, in a row for each match."""
    return np.array(re.findall(pattern.replace("#", NUMBER), text), float)


def test_the_radiograph_gives_each_slot_s_thickness(tmp_path):
    printed, _ = followed("radiograph", tmp_path)
    blurred, sharp, lower, upper, truth = numbers("mm +# +# +# to # +#", printed).T
    assert truth.tolist() == [6, 6, 6]
    assert (np.abs(sharp - truth) < np.abs(blurred - truth) / 4).all()
    assert ((lower <= truth) & (truth <= upper)).all()
    # The page says that the narrowest slot's interval is wide.
    assert (upper - lower < [0.06, 0.15, 3]).all()
    # Even so, each rules out the blurred image's answer, and its error bar is less than that bias.
    assert (upper < blurred).all()
    assert ((upper - lower) / 2 < blurred - truth).all()


def test_the_star_field_gives_fluxes_and_a_separation(tmp_path):
    printed, displays = followed("stars", tmp_path)
    mean, lower, upper, truth = numbers(r": #, 90% within # to #\. The truth is #", printed).T
    assert len(mean) == 4
    assert ((lower <= truth) & (truth <= upper)).all()
    assert (np.abs(mean - truth) < 0.1 * truth).all()
    # To tell the pair from two equal stars, a flux must be known to better than it differs from
    # theirs. That bounds the ratio too. The separation must be known to within a pixel.
    (left, right), pixel = truth[:2], 0.25
    flux = (left - right) / 2
    ratio = (left + flux / 2) / (right - flux / 2) - (left - flux / 2) / (right + flux / 2)
    assert (upper - lower < [flux, flux, ratio, pixel]).all()
    [[held, count]] = numbers("# of # intervals", printed)
    assert count > 40
    # True 90% intervals would hold fewer in under one field of a hundred.
    assert held >= stats.binom.ppf(0.01, count, 0.9)
    bar, table = (each["text/html"] for each in displays if "text/html" in each)
    assert "Draw 48/48" in bar
    assert table.count("<img") == 3


def test_the_run_on_slurm_is_ready_to_submit(tmp_path):
    """The rest needs a cluster, and is among the tests of SLURM."""
    follow_campaign(tmp_path, until="hpcdeblur check")
    submit = next(step["code"] for step in steps("slurm") if "hpcdeblur submit" in step["code"])
    scripts = shell(f"{submit.strip()} --dry-run", tmp_path).printed
    assert re.search(r"#SBATCH (-p |--partition=)main", scripts)
