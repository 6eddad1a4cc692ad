"""
Combining five polls
====================

A combiner turns five pollsters' numbers into one estimate of approval, with an interval.

The data ships with river: five polls of Donald Trump's approval on each of 1,001 days, and
FiveThirtyEight's estimate, which stands for the outcome. No day is learned before it is predicted.
"""

import argparse

import matplotlib.pyplot as plt
import pandas as pd
from river import datasets

from skaggregate import ForecastCombiner, backtest
from skaggregate.plot import FanDisplay

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="use the first 200 days")
n_days = 200 if parser.parse_args().small else None

rows, outcomes = zip(*datasets.TrumpApproval(), strict=True)
polls, y = pd.DataFrame(rows[:n_days]), outcomes[:n_days]
polls["date"] = pd.to_datetime(polls.pop("ordinal_date").map(pd.Timestamp.fromordinal))

# The estimate is smooth, so yesterday's would give today's away. It is held back for a week.
combiner = ForecastCombiner(time="date", delay=6, quantiles=[0.025, 0.1, 0.9, 0.975])
result = backtest(combiner, polls, y)
shown = ["mean_loss", "ratio", "coverage_80", "coverage_95"]
print(result.summary()[shown].round(3).to_string(na_rep=""))

display = FanDisplay.from_backtest(result, last=240)
recent = polls.set_index("date").tail(240)
dots = display.ax_.plot(recent.index, recent, color="0.6", linewidth=0.5, zorder=0)
handles, labels = display.ax_.get_legend_handles_labels()
display.ax_.legend(
    [*handles[::-1], dots[0]],
    [*labels[::-1], "the five polls"],
    loc="upper left",
    bbox_to_anchor=(1, 1),
    frameon=False,
)
display.ax_.set(
    ylabel="Approval (%)",
    ylim=(recent.min(axis=None) - 0.3, recent.max(axis=None) + 0.3),
    title="Five polls combined, with outcomes a week late",
)
plt.savefig("polls.png", dpi=110)
print("\nThe picture is in polls.png.")
