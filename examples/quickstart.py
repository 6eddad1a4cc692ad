"""
Combining classifiers when the source changes
=============================================

The images are scikit-learn's handwritten digits. They come first from a sound scanner, then from
one that shifts them sideways, then from one that adds noise. Each model was fitted beforehand, and
the aggregator is never told which scanner is in use. With stack=True it also looks at the images.
"""

import numpy as np
import pandas as pd
from sklearn.datasets import load_digits
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier

from skaggregate import OnlineExpertAggregator
from skaggregate.losses import Brier

BATCH = 10
rng = np.random.default_rng(0)
SCANNERS = {
    "sound": lambda X: X,
    "shifted": lambda X: np.roll(X.reshape(-1, 8, 8), 1, axis=2).reshape(-1, 64),
    "noisy": lambda X: np.clip(X + rng.normal(0, 0.3, X.shape), 0, 1),
}

X, y = load_digits(return_X_y=True)
X_old, X_new, y_old, y_new = train_test_split(X / 16, y, train_size=597, random_state=0)

X_mixed = np.vstack([SCANNERS["sound"](X_old), SCANNERS["shifted"](X_old)])
experts = {
    "neighbours (sound)": KNeighborsClassifier().fit(X_old, y_old),
    "bayes (sound)": GaussianNB().fit(X_old, y_old),
    "forest (shifted)": RandomForestClassifier(random_state=0).fit(
        SCANNERS["shifted"](X_old), y_old
    ),
    "logistic (both)": LogisticRegression(max_iter=1000).fit(X_mixed, np.tile(y_old, 2)),
}
aggregators = {
    "AGGREGATE (default)": OnlineExpertAggregator(experts),
    "AGGREGATE (tracking)": OnlineExpertAggregator(experts, rule="tracking"),
    "AGGREGATE (stack)": OnlineExpertAggregator(experts, stack=True),
}

records = []
for scanner, rows in zip(SCANNERS, np.split(np.arange(len(y_new)), 3), strict=True):
    for batch in np.split(rows, len(rows) // BATCH):
        images, labels = SCANNERS[scanner](X_new[batch]), y_new[batch]

        # Everyone predicts before the labels are revealed.
        forecasts = {name: model.predict_proba(images) for name, model in experts.items()}
        forecasts["plain average"] = np.mean(list(forecasts.values()), axis=0)
        for name, aggregator in aggregators.items():
            issued = aggregator.issue(images)
            forecasts[name] = issued.probabilities
            aggregator.partial_fit_issued(issued, labels)

        for name, probabilities in forecasts.items():
            accuracy = np.mean(probabilities.argmax(axis=1) == labels)
            records.append((name, scanner, Brier()(labels, probabilities).mean(), accuracy))

scores = pd.DataFrame(records, columns=["model", "scanner", "loss", "accuracy"])
table = scores.pivot_table("loss", "model", "scanner", sort=False)
table[["whole stream", "accuracy"]] = scores.groupby("model")[["loss", "accuracy"]].mean()
print(
    f"Brier loss (lower is better) by scanner, on {len(y_new)} digits predicted before learning:\n"
)
print(table.rename_axis(index=None, columns=None).round(3).to_string())
print("\nWhere the default aggregator ended:\n")
print(aggregators["AGGREGATE (default)"].summary().round(3).to_string())
