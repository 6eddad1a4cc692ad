"""Writes combiners that were saved between two runs of a job, with how that release carried on.

Run it with a release, under the name of that release's format. Each combiner has forecasts pending.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from skaggregate import ForecastCombiner, QuantileCombiner

FOLDER = Path(__file__).parent / "data" / "combiner_jobs"
N_DAYS = 44
SAVED_AFTER = 36
DATED = {"series": "shop", "time": "cutoff", "target_time": "ds"}


def make_table(times, horizons=(1, 2, 3), levels=None):
    """Each shop has its own bias and its own best expert."""
    rng = np.random.default_rng(0)
    day, shop, ahead = np.indices((N_DAYS, 3, len(horizons))).reshape(3, -1)
    target = day + np.array(horizons)[ahead]
    table = pd.DataFrame({"shop": np.array(list("abc"))[shop], "cutoff": times[day]})
    table["ds"] = times[target]
    table["y"] = rng.normal(50, 5, (3, len(times)))[shop, target]
    for k, name in enumerate(["ets", "arima", "naive"]):
        table[name] = table["y"] + rng.normal(3 + shop, np.where(shop == k, 0.3, 2))
    if levels:
        table = table.merge(pd.DataFrame({"level": levels}), how="cross")
        table[["ets", "arima", "naive"]] += 4 * (table[["level"]].to_numpy() - 0.5)
    return table


def cases():
    days = pd.date_range("2024-03-01", periods=N_DAYS + 3, tz="Asia/Tokyo", freq="B")
    yield "business days", ForecastCombiner(quantiles=[0.1, 0.9], **DATED), make_table(days)
    months = pd.date_range("2020-01", periods=N_DAYS + 3, freq="MS")
    yield "months", ForecastCombiner(correct="lasting", **DATED), make_table(months)
    weeks = pd.date_range("2024-01-06", periods=N_DAYS + 3, freq="7D")
    hub = make_table(weeks, horizons=(0, 1, 2), levels=[0.1, 0.5, 0.9])
    yield "hub", QuantileCombiner(delay="7D", **DATED), hub
    table = make_table(pd.date_range("2024", periods=N_DAYS + 3), horizons=(1,)).drop(columns="ds")
    experts = ["ets", "arima", "naive"]
    yield "blocks", ForecastCombiner(experts, time="cutoff", delay=2), table
    offset = table.assign(cutoff=table["cutoff"] + pd.to_timedelta(table.index % 3, "min"))
    yield "offset", ForecastCombiner(experts, series="shop", time="cutoff", delay=2), offset


def days_of(table):
    return pd.factorize(table["cutoff"].dt.date)[0]


def run(combiner, table, days):
    """What the job serves on these days. Without a target time, rows come first with no outcome."""
    day = days_of(table)
    served = []
    for today in days:
        rows = table[day == today]
        if combiner.target_time:
            known = table[table["ds"] <= rows["cutoff"].iloc[0]]
            served.append(combiner.update(rows.drop(columns="y"), known)["combined"])
        else:
            served.append(combiner.predict(rows))
            window = (today - 2 <= day) & (day <= today)
            combiner.partial_fit(table[window], table["y"].where(day == today - 2)[window])
    return np.concatenate(served)


def finish(combiner, table):
    """The summaries, once the forecasts made before the saving have all had their outcomes."""
    if combiner.target_time:
        combiner.update(outcomes=table)
    else:
        last = table[np.isin(days_of(table), [SAVED_AFTER - 2, SAVED_AFTER - 1])]
        combiner.partial_fit(last, last["y"])
    columns = ["mean_loss", "plain_median_loss", "rounds"]
    groups = ["series", "horizon"] if combiner.target_time else ["series"]
    return {by: combiner.summary(by)[columns].to_numpy(float) for by in groups}


if __name__ == "__main__":
    stored = {}
    for name, combiner, table in cases():
        run(combiner, table, range(SAVED_AFTER))
        saved = pickle.dumps(combiner, protocol=4)
        stored[name] = {
            "combiner": saved,
            "served": run(combiner, table, range(SAVED_AFTER, N_DAYS)),
            "finished": finish(pickle.loads(saved), table),
        }
    FOLDER.mkdir(exist_ok=True)
    with open(FOLDER / f"{sys.argv[1]}.pkl", "xb") as file:
        pickle.dump(stored, file, protocol=4)
