"""
Tuning with a grid search
=========================

``prequential_scorer`` lets each candidate go on learning through its test fold, as it would in use.
This example tunes Meta-CARE's two learning rates on scikit-learn's diabetes patients, and then
checks the choice on later patients.

The stream is short, so the weights have little time to move, and faster rates help. They help more
when ``loss_bound`` is the largest squared error that the outcomes allow, as the guarantee requires.
Real losses are far smaller than that, which slows learning further.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.datasets import load_diabetes
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.neighbors import KNeighborsRegressor
from sklearn.svm import LinearSVR
from sklearn.tree import DecisionTreeRegressor

from skaggregate import OnlineExpertAggregator, prequential_scorer

parser = argparse.ArgumentParser(description="Tune Meta-CARE's constants.")
parser.add_argument("--small", action="store_true", help="search a coarse grid")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the picture")
args = parser.parse_args()

X, y = load_diabetes(return_X_y=True)
old, tuning, later = slice(100), slice(100, 270), slice(270, None)
models = {
    "ridge": Ridge(0.1),
    "neighbours": KNeighborsRegressor(),
    "tree": DecisionTreeRegressor(random_state=0),
    "untuned SVR": LinearSVR(random_state=0),
    "mean": DummyRegressor(),
}
experts = {name: model.fit(X[old], y[old]) for name, model in models.items()}

rates = [1, 16] if args.small else [0.25, 1, 4, 16, 64]
scorer = prequential_scorer()
searches, losses = {}, {}
for title, bound in {"Learned scale": "auto", "Wide loss_bound": 350.0**2}.items():
    default = OnlineExpertAggregator(experts, loss_bound=bound)
    grid = {"c_hedge": rates, "c_care1": rates}
    search = GridSearchCV(default, grid, scoring=scorer, cv=TimeSeriesSplit(4))
    searches[title] = search.fit(X[tuning], y[tuning])

    # Each plays the later patients from scratch, so that the speed of learning shows.
    tuned = OnlineExpertAggregator(experts, loss_bound=bound, **search.best_params_)
    losses[title] = search.best_params_ | {
        "default loss": -scorer(default, X[later], y[later]),
        "tuned loss": -scorer(tuned, X[later], y[later]),
    }

print(f"Squared error on {len(y[later])} later patients:\n")
print(pd.DataFrame(losses).T.round(2).to_string())

# %%
# Each picture shows the loss of every setting in the search, over that of the default constants.

figure, axes = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
for ax, (title, search) in zip(axes, searches.items(), strict=True):
    scores = pd.DataFrame(search.cv_results_["params"])
    scores["score"] = search.cv_results_["mean_test_score"]
    heat = scores.pivot_table("score", index="c_care1", columns="c_hedge")
    heat /= heat.loc[1, 1]
    image = ax.imshow(heat, origin="lower", cmap="RdBu_r", vmin=0.7, vmax=1.3, aspect="auto")
    for row, line in enumerate(heat.to_numpy()):
        for column, ratio in enumerate(line):
            ax.text(column, row, f"{ratio:.2f}", ha="center", va="center")
    ax.set_xticks(range(len(rates)), rates)
    ax.set_yticks(range(len(rates)), rates)
    ax.set(xlabel="c_hedge", ylabel="c_care1", title=title)
figure.colorbar(image, ax=axes, label="Loss over that of the defaults")
args.output.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output / "grid_search.png", dpi=90)
