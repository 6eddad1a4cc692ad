import importlib
import math
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skaggregate.simulate import alternating, sweep
from skaggregate.theory import effective_experts

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
RULES = ["hedge", "ftrl-care", "meta-care"]

# From a literal implementation of the paper's equations. For each c_care1: log2 N, T, then the
# regret of each rule in the alternating game.
REFERENCE = {
    math.sqrt(8): [
        (8, 100, 13.410759807, 13.569522118, 13.546644430),
        (8, 1000, 48.948765282, 52.521300010, 49.112056770),
        (8, 10000, 162.653584308, 178.070673948, 162.816894217),
        (32, 100, 22.081545489, 16.846783847, 16.925980580),
        (32, 1000, 90.883709903, 55.798564953, 55.877761687),
        (32, 10000, 317.503565920, 181.347938892, 181.427135625),
        (128, 100, 35.227914137, 31.829823165, 31.880392945),
        (128, 1000, 158.543878495, 87.846607187, 87.897176967),
        (128, 10000, 605.654663247, 213.395981126, 213.446550906),
    ],
    math.sqrt(2): [
        (8, 100, 13.410759807, 9.764536960, 9.893129109),
        (8, 1000, 48.948765282, 29.527685792, 29.656277940),
        (8, 10000, 162.653584308, 92.398896973, 92.527489122),
        (32, 100, 22.081545489, 22.123177435, 22.128202133),
        (32, 1000, 90.883709903, 43.539826463, 43.703385632),
        (32, 10000, 317.503565920, 106.411037645, 106.574596814),
        (128, 100, 35.227914137, 43.719896474, 35.322701666),
        (128, 1000, 158.543878495, 128.854789449, 129.053337984),
        (128, 10000, 605.654663247, 203.427353490, 203.625902025),
    ],
}


def assert_matches_reference(results, c_care1):
    table = results.pivot(index=["log2_n_experts", "n_rounds"], columns="rule", values="regret")
    for log2_n, n_rounds, *expected in REFERENCE[c_care1]:
        assert_allclose(table.loc[(log2_n, n_rounds), RULES], expected, rtol=1e-7)


@pytest.mark.parametrize("c_care1", REFERENCE)
def test_alternating_regret_equals_the_reference(c_care1):
    results = sweep(
        alternating,
        n_experts=[2**8, 2**32, 2**128],
        n_rounds=[100, 1000, 10_000],
        constants={"c_hedge": math.sqrt(8), "c_care1": c_care1, "c_meta": 100},
        progress=False,
    )
    powers = results.n_experts.map(math.log2).round().astype(int)
    assert_matches_reference(results.assign(log2_n_experts=powers), c_care1)


def test_the_script_draws_the_reference_regret(tmp_path):
    pytest.importorskip("matplotlib")
    command = [sys.executable, EXAMPLES / "paper_figures.py", "--small", "--output", tmp_path]
    subprocess.run(command, check=True, capture_output=True)
    results = pd.read_csv(tmp_path / "paper_figures.csv")
    assert_matches_reference(results[results.game == "alternating"], math.sqrt(8))
    assert len(list(tmp_path.glob("*.png"))) == 2


def test_only_hedge_keeps_paying_for_a_crowd_of_real_models(monkeypatch):
    """Regret grows as the root of ln N for Hedge, so 2**32 copies cost twice what 2**8 do."""
    pytest.importorskip("matplotlib")
    monkeypatch.syspath_prepend(EXAMPLES)
    crowded = importlib.import_module("mixture_of_sources").crowded

    def growth(rule, power):
        return crowded(power).run(rule, [5_000, 10_000]).regret.diff().iloc[-1]

    assert growth("hedge", 32) > 1.5 * growth("hedge", 8)
    assert growth("ftrl-care", 32) == pytest.approx(growth("ftrl-care", 8), rel=0.2)
    three = crowded(32, n_sources=3)
    assert effective_experts(three.mean_losses, prior=three.prior).n_effective == 3
