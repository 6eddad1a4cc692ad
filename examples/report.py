"""
A report on a backtest
======================

A report says on one page whether combining helped, and shows the evidence. This example makes up
the daily sales of 40 shops and four models' forecasts of them, backtests a combiner, and writes the
page to ``report.html``. One model goes stale halfway, and the weights show the combiner leaving it.

With ``--picture FILE``, Chromium also takes a picture of the top of the page.
"""

# sphinx_gallery_thumbnail_path = "images/report.png"

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from _browser import chromium

from skaggregate import ForecastCombiner, backtest

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="use 12 shops and 30 days")
parser.add_argument("--picture", type=Path, help="a PNG file to write")
arguments = parser.parse_args()
n_shops = 12 if arguments.small else 40
days = pd.date_range("2025-01-01", periods=30 if arguments.small else 180)

rng = np.random.default_rng(0)
sales = pd.MultiIndex.from_product([days, range(n_shops)], names=["day", "shop"]).to_frame(False)
sales["shop"] += 1
demand = (50 + 2 * sales["shop"]) * (1 + 0.2 * (sales["day"].dt.day_of_week >= 5))
sales["y"] = demand * rng.normal(1, 0.1, len(sales))

# The boosted trees are best at first, and go stale halfway.
is_stale = sales["day"] > days[len(days) // 2]
noise = {"ets": 0.07, "arima": 0.08, "lightgbm": 0.04 + 0.08 * is_stale, "seasonal naive": 0.14}
for model, size in noise.items():
    sales[model] = demand * rng.normal(1, size, len(sales))

combiner = ForecastCombiner(list(noise), series="shop", time="day", quantiles=[0.1, 0.9])
result = backtest(combiner, sales, sales["y"])
print(result.compare("aggregate", anytime=False).round(1))
page = Path("report.html").resolve()
result.report(page)
print("Wrote", page.name)

if arguments.picture:
    chromium(page, "--window-size=1060,1420", f"--screenshot={arguments.picture.resolve()}")
