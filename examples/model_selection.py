"""
Selecting a model on a budget
=============================

Twelve classifiers start untrained on a stream of handwritten digits. Each forecasts a batch before
it is trained on it, so no validation set is needed.

With ``budget=4``, all twelve get the first 200 digits, and after that only four get each one. Two
of those are the best so far, and the other two are their likeliest challengers.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.datasets import load_digits
from sklearn.linear_model import SGDClassifier
from sklearn.naive_bayes import MultinomialNB
from sklearn.neural_network import MLPClassifier
from sklearn.utils import shuffle

from skaggregate import OnlineExpertAggregator, backtest

BATCH = 16

parser = argparse.ArgumentParser(description="Select among online learners on a budget.")
parser.add_argument("--small", action="store_true", help="use only 300 digits")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the picture")
args = parser.parse_args()

X, y = load_digits(return_X_y=True)
X, y = shuffle(X / 16, y, random_state=0, n_samples=300 if args.small else None)

learners = {f"naive Bayes, alpha {alpha}": MultinomialNB(alpha=alpha) for alpha in (0.1, 1, 10)}
for step in (0.003, 0.01, 0.03, 0.1, 1.0):
    learners[f"logistic, step {step}"] = SGDClassifier(
        loss="log_loss", learning_rate="constant", eta0=step, random_state=0
    )
for step in (0.001, 0.003, 0.01, 0.03):
    learners[f"network, step {step}"] = MLPClassifier(learning_rate_init=step, random_state=0)

results = {
    name: backtest(
        OnlineExpertAggregator(learners, expert_training="online", budget=budget),
        X,
        y,
        block_size=BATCH,
    )
    for name, budget in {"all twelve": None, "budget of 4": 4}.items()
}
summary = results["budget of 4"].estimator.summary()
print(summary[["weight", "relative_loss", "called"]].round(2).to_string())

losses = pd.DataFrame({name: result.losses["aggregate"] for name, result in results.items()})
print(f"\nBrier loss of what was served:\n{losses.mean().round(3).to_string()}")
print(f"\nThe budget saved {1 - summary['called'].mean():.0%} of the calls.")

# %%
# The upper picture shows who was called for each digit. The lower one shows what that cost.

figure, (calls, curve) = plt.subplots(2, figsize=(8, 6), sharex=True, layout="constrained")
was_called = results["budget of 4"].losses[list(learners)].notna()
calls.imshow(was_called.T, aspect="auto", cmap="Blues", interpolation="nearest", vmax=1.3)
calls.set_yticks(range(len(learners)), list(learners))
calls.set_title("Learners that forecast each digit, with a budget of 4")
losses.rolling(100).mean().plot(ax=curve, xlabel="Digit", ylabel="Brier loss of the last 100")
args.output.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output / "model_selection.png", dpi=90)
