"""What people use in place of the stack. Row t may draw on the outcomes before row t - delay."""

from collections.abc import Callable
from typing import Any, NamedTuple

import lightgbm
import numpy as np
import pandas as pd
from river import base, ensemble, linear_model, optim, preprocessing
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

WINDOW = 1000


class Stream(NamedTuple):
    X: pd.DataFrame
    forecasts: np.ndarray  # rows × experts, and × classes if y holds labels
    y: np.ndarray

    @property
    def has_classes(self) -> bool:
        return self.forecasts.ndim == 3

    @property
    def truth(self) -> np.ndarray:
        return np.eye(self.forecasts.shape[2])[self.y] if self.has_classes else self.y

    @property
    def features(self) -> np.ndarray:
        return pd.get_dummies(self.X).to_numpy(float)


def last_outcome(stream: Stream, delay: int) -> np.ndarray:
    predictions = stream.forecasts.mean(axis=1)
    predictions[delay + 1 :] = stream.truth[: -delay - 1]
    return predictions


def forecasts_of(model: Any, inputs: Any, stream: Stream) -> np.ndarray:
    """Numbers, or probabilities of all the stream's classes, which the model may not have met."""
    if not stream.has_classes:
        return model.predict(inputs)
    probabilities = np.zeros((len(inputs), stream.forecasts.shape[2]))
    probabilities[:, model.classes_] = model.predict_proba(inputs)
    return probabilities


def refitted(stream: Stream, delay: int, model: Any, every: int, window: int) -> np.ndarray:
    """The plain mean, until there are 100 rows to fit on."""
    flat = stream.forecasts.reshape(len(stream.y), -1)
    inputs = np.column_stack([flat, stream.features])
    predictions = stream.forecasts.mean(axis=1)
    for start in range(100 + delay, len(stream.y), every):
        known = slice(max(start - delay - window, 0), start - delay)
        ahead = slice(start, start + every)
        if len(set(stream.y[known])) < 2:
            continue
        model.fit(inputs[known], stream.y[known])
        predictions[ahead] = forecasts_of(model, inputs[ahead], stream)
    return predictions


def linear_stack(stream: Stream, delay: int) -> np.ndarray:
    last = LogisticRegression(max_iter=1000) if stream.has_classes else Ridge()
    return refitted(stream, delay, make_pipeline(StandardScaler(), last), every=50, window=WINDOW)


def boosted_stack(stream: Stream, delay: int) -> np.ndarray:
    kind = lightgbm.LGBMClassifier if stream.has_classes else lightgbm.LGBMRegressor
    model = kind(n_estimators=60, learning_rate=0.05, num_leaves=15, verbose=-1, n_jobs=1)
    return refitted(stream, delay, model, every=100, window=3 * WINDOW)


class Replayed(base.Classifier):
    """A frozen model, whose forecast for the row at hand is put in `forecast`."""

    forecast: dict[int, float]

    def learn_one(self, x: dict, y: Any) -> None:
        pass

    def predict_proba_one(self, x: dict, **kwargs: Any) -> dict[int, float]:
        return self.forecast


def river_job(stream: Stream, delay: int) -> Callable[[], np.ndarray]:
    """The rows are made into dicts now, so that only river's own work is left for the job."""
    if not stream.has_classes:
        return _river_regression_job(stream, delay)
    n_rows, n_experts, n_classes = stream.forecasts.shape
    features = _as_dicts(stream.features)
    forecasts = [[dict(enumerate(p)) for p in row] for row in stream.forecasts.tolist()]
    labels = (stream.y.astype(bool) if n_classes == 2 else stream.y).tolist()
    kind = linear_model.LogisticRegression if n_classes == 2 else linear_model.SoftmaxRegression

    def job() -> np.ndarray:
        experts = [Replayed() for _ in range(n_experts)]
        model = ensemble.StackingClassifier(experts, preprocessing.StandardScaler() | kind())

        def show(t: int) -> dict:
            for expert, forecast in zip(experts, forecasts[t], strict=True):
                expert.forecast = forecast
            return features[t]

        predictions = stream.forecasts.mean(axis=1)
        for t in range(n_rows):
            if answer := model.predict_proba_one(show(t)):
                predictions[t] = [answer.get(label, 0.0) for label in range(n_classes)]
            if t >= delay:
                model.learn_one(show(t - delay), labels[t - delay])
        return predictions

    return job


def _river_regression_job(stream: Stream, delay: int) -> Callable[[], np.ndarray]:
    """river stacks only classifiers, so this is its linear model of the plain mean's residual."""
    mean = stream.forecasts.mean(axis=1)
    inputs = _as_dicts(np.column_stack([stream.forecasts, stream.features]))

    def job() -> np.ndarray:
        # At its default rate it diverges on some streams.
        model = preprocessing.StandardScaler() | linear_model.LinearRegression(optim.SGD(0.001))
        predictions = mean.copy()
        for t, x in enumerate(inputs):
            predictions[t] += model.predict_one(x)
            if t >= delay:
                model.learn_one(inputs[t - delay], stream.y[t - delay] - mean[t - delay])
        return predictions

    return job


def _as_dicts(table: np.ndarray) -> list[dict[str, float]]:
    return pd.DataFrame(table).add_prefix("x").to_dict("records")


PEERS: dict[str, Callable[[Stream, int], np.ndarray]] = {
    "scikit-learn, refitted": linear_stack,
    "LightGBM, refitted": boosted_stack,
    "river": lambda stream, delay: river_job(stream, delay)(),
    "last outcome": last_outcome,
}
