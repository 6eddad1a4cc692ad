"""
The paper's simulations
=======================

This example draws the two simulation figures of Bilodeau, Negrea and Roy (arXiv:2007.06552) at full
size. In the *stochastic* game, one expert loses half the time at random. In the *alternating* game,
two experts take turns to lose. All the other experts always lose. They are identical, so they share
a column, and 2**128 experts cost no more than three.

The first figure shows regret against time in both games. The second shows it against the number of
experts: Hedge's regret keeps growing with the pool, while FTRL-CARE's hardly moves.
"""

# sphinx_gallery_multi_image = "single"

import math

import numpy as np
import pandas as pd
from _experiment import draw_rules, make_parser, panels, parse, save

from skaggregate.simulate import alternating, stochastic_with_gap, sweep

CONSTANTS = {"c_hedge": math.sqrt(8), "c_care1": math.sqrt(8), "c_care2": 1.0, "c_meta": 100.0}
POOLS_OVER_TIME = [8, 32, 128]  # log2 N
POOLS = [2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128]


def simulate(small, n_jobs):
    shared = {"constants": CONSTANTS, "n_jobs": n_jobs}
    results = {
        "stochastic": sweep(
            stochastic_with_gap,
            n_experts=[2.0**power for power in POOLS_OVER_TIME],
            n_rounds=10**3 if small else 10**5,
            seeds=2 if small else 10,
            **shared,
        ),
        "alternating": sweep(
            alternating,
            n_experts=[2.0**power for power in POOLS],
            n_rounds=10**4 if small else 10**6,
            **shared,
        ),
    }
    frame = pd.concat([part.assign(game=game) for game, part in results.items()], ignore_index=True)
    return frame.assign(log2_n_experts=np.log2(frame.pop("n_experts")).round().astype(int))


def draw_against_time(results):
    figure, axes = panels(2, len(POOLS_OVER_TIME), sharex="row", sharey="row")
    for row, game, n_effective in zip(axes, ("stochastic", "alternating"), (1, 2), strict=True):
        for ax, power in zip(row, POOLS_OVER_TIME, strict=True):
            shown = results[(results.game == game) & (results.log2_n_experts == power)]
            draw_rules(shown, ax=ax)
            ax.set(yscale="log", title=f"{game}: $N_0 = {n_effective}$, $N = 2^{{{power}}}$")
    return figure


def draw_against_experts(results):
    results = results[results.game == "alternating"]
    last = round(math.log10(results.n_rounds.max()))
    figure, axes = panels(2, 2)
    for ax, power in zip(axes.flat, range(last - 3, last + 1), strict=True):
        draw_rules(results[results.n_rounds == 10**power], "log2_n_experts", ax=ax)
        ax.set(yscale="log", xlabel="log₂ N", title=f"alternating: $T = 10^{power}$")
    return figure


def main():
    args = parse(make_parser(__doc__)[0])
    results = simulate(args.small, args.n_jobs)
    results.to_csv(args.output / "paper_figures.csv", index=False)

    last = results.n_rounds == results.groupby("game").n_rounds.transform("max")
    shown = results[last & results.log2_n_experts.isin(POOLS_OVER_TIME)]
    table = shown.pivot_table("regret", ["game", "n_rounds", "log2_n_experts"], "rule", sort=False)
    print(f"\nMean regret at the last round:\n\n{table.round(1).to_string()}\n")
    save(draw_against_time(results), args.output / "paper_regret_against_time.png")
    save(draw_against_experts(results), args.output / "paper_regret_against_experts.png")


if __name__ == "__main__":
    main()
