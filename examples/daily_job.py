"""
A daily forecasting job
=======================

Each day the job loads a combiner, hands it the sales so far and today's forecasts, and saves it.

The shops and their three forecasters are made up. Each day starts from the file alone, as a new
process would, and one day runs twice, as happens when a scheduler retries.
"""

import argparse
import pickle
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from skaggregate import ForecastCombiner

NOISE = {"ets": 0.05, "arima": 0.1, "lgbm": 0.2}
HORIZONS = range(1, 8)


def daily_job(path: Path, forecasts: pd.DataFrame, sales: pd.DataFrame) -> pd.DataFrame:
    combiner = pickle.loads(path.read_bytes())
    combined = combiner.update(forecasts, sales, outcome="sales")
    # A rename is all or nothing, so a crash leaves yesterday's state whole.
    draft = path.with_suffix(".new")
    draft.write_bytes(pickle.dumps(combiner))
    draft.replace(path)
    return combined


def make_up_history(n_days: int, n_shops: int = 40) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Forecasts and sales. Every forecaster runs high, and now and then one blows up."""
    rng = np.random.default_rng(0)
    dates = pd.date_range("2025-01-01", periods=n_days + max(HORIZONS))
    days = pd.MultiIndex.from_product([range(n_shops), dates], names=["shop", "date"])
    sales = days.to_frame(index=False)
    demand = rng.lognormal(5, 1, n_shops).repeat(len(dates)) * rng.lognormal(0, 0.2, len(sales))
    tables = []
    for horizon in HORIZONS:
        table = sales.assign(made=sales["date"] - pd.Timedelta(days=horizon))
        for name, noise in NOISE.items():
            table[name] = demand * rng.normal(1.08, noise * horizon**0.3, len(table))
        table.loc[rng.random(len(table)) < 0.01, "arima"] *= 1000
        tables.append(table[table["made"].isin(dates[:n_days])])
    sales["sales"] = demand * rng.normal(1, 0.05, len(sales))
    return pd.concat(tables).sort_values(["shop", "date"]), sales


def show(title: str, table: pd.DataFrame) -> None:
    print(f"{title}\n{table.to_string(float_format='{:.4g}'.format)}\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="10 days, and not 90")
    forecasts, sales = make_up_history(10 if parser.parse_args().small else 90)
    days = sorted(forecasts["made"].unique())
    served = {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "combiner.pkl"
        new = ForecastCombiner(series="shop", time="made", target_time="date", quantiles=[0.1, 0.9])
        path.write_bytes(pickle.dumps(new))
        for today in sorted([*days, days[5]]):
            made_today = forecasts[forecasts["made"] == today]
            served[today] = daily_job(path, made_today, sales[sales["date"] <= today])
        combiner = pickle.loads(path.read_bytes())

    show("The last day, for one shop:", served[days[-1]].head(7).set_index("shop"))
    show("By horizon:", combiner.summary(by="horizon"))
    show("The experts:", combiner.summary())
    rows = pd.concat(served.values()).merge(sales)
    inside = rows["sales"].between(rows["combined-lo-80"], rows["combined-hi-80"]).mean()
    print(f"The 80% intervals covered {inside:.0%} of the outcomes.")
