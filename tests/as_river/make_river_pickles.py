"""Stores river models that are waiting for outcomes, with what they then go on to learn.

    python tests/as_river/make_river_pickles.py FORMAT

The experts are built-in functions, so that the file depends on no other library's version.
"""

import operator
import pickle
import sys
from pathlib import Path
from types import SimpleNamespace

from skaggregate import OnlineExpertAggregator, RiverExpert, as_river

ROWS = [({"a": 0.1 * (t % 7), "b": 0.9 - 0.2 * (t % 3)}, t % 2) for t in range(20)]
COLUMNS = {name: operator.itemgetter(name) for name in "ab"}
COUNTS_KEYS = RiverExpert(SimpleNamespace(predict_one=len, learn_one=operator.eq))
AGGREGATORS = {
    "stored": OnlineExpertAggregator(),
    "classes": OnlineExpertAggregator(loss="brier"),
    "mixed": OnlineExpertAggregator(COLUMNS | {"river": COUNTS_KEYS}, expert_training="online"),
}

if __name__ == "__main__":
    stored = {}
    for name, aggregator in AGGREGATORS.items():
        model = as_river(aggregator)
        for t, (x, _) in enumerate(ROWS):
            model.predict_one(dict(x))
            if t >= 5:
                model.learn_one(*ROWS[t - 5])
        saved = pickle.dumps(model)
        for x, y in ROWS[-5:]:
            model.learn_one(x, y)
        learned = model.aggregator_
        stored[name] = saved, ROWS[-5:], learned.weights_.tolist(), float(learned.regret_)
    path = Path(__file__).parents[1] / "data" / "river" / f"format-{sys.argv[1]}.pkl"
    path.parent.mkdir(exist_ok=True)
    with path.open("xb") as file:
        pickle.dump(stored, file)
