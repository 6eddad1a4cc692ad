"""The aggregator as a river model. Only `models` imports river, and only when it is asked for."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._aggregator.estimator import OnlineExpertAggregator
from .._experts.models import task_of
from .._input.outcomes import CLASSIFICATION

if TYPE_CHECKING:
    from .models import RiverClassifier, RiverRegressor


def as_river(
    aggregator: OnlineExpertAggregator, classes: Sequence[Hashable] | np.ndarray | None = None
) -> "RiverRegressor | RiverClassifier":
    """Use an aggregator as a river regressor or classifier, which takes a dict for each row.

    The model remembers each prediction until its label comes. Labels may therefore arrive late,
    and the experts are still judged on the forecasts that they gave at the time.

    Parameters
    ----------
    aggregator : OnlineExpertAggregator
        It is left as it is, and a copy carries on from what it has learned. With ``experts=None``,
        a row maps each expert's name to its forecast. For two classes that is the probability of
        the second class, and for more it is a dict of probabilities by label.
    classes : sequence or None, default=None
        All the labels. You need it only if the experts cannot list them, as with stored forecasts,
        functions and scikit-learn classifiers that have yet to be trained. Even then, you can omit
        it if the labels are booleans, or 0 and 1.

    Returns
    -------
    river.base.Regressor or river.base.Classifier
        Its ``aggregator_`` is the copy that learns. Its ``max_pending``, 10,000 unless you set it,
        is the most predictions that it keeps waiting for a label. ``learn_one`` takes a sample
        weight as ``w``. Other keywords, such as the time ``t``, go to the river experts that take
        them, if the row is a dict. Several threads may use the model, and they take turns.

    See Also
    --------
    RiverExpert : Use a river model as an expert.

    Notes
    -----
    A label is matched to its prediction by the content of the row. Equal rows are told apart by
    their keywords, such as ``id=7``, or else by the delay if it is steady. Failing that, the oldest
    is taken, and you get a warning if the number of equal rows that are waiting keeps growing. A
    row that is not found is forecast afresh. A transformer that learns changes the rows in between,
    so put it inside each expert.

    The rows need not all have the same keys:

    - river's models get each dict as it is.
    - Other models get the columns that they were fitted on, or else the keys that came before the
      first label. If they all learn online, an absent key is 0, as in river, or NaN if they all
      accept that. If any is frozen, it is NaN, and a model that fails on it sleeps for that row.
    - The stack uses the keys that came before the first label, and takes an absent one as missing.
    - With stored forecasts, an absent expert sleeps. A new key is used in that row's prediction,
      and becomes an expert when the row's label comes. One that looks like an id, a date or a
      misspelt name gets a warning.

    The model passes river's estimator checks, unless its experts were fitted on bare arrays. Those
    take their column order from the first row, so they fail the checks that shuffle or drop keys.

    Examples
    --------
    >>> from river import datasets, evaluate, linear_model, metrics, naive_bayes
    >>> from skaggregate import OnlineExpertAggregator, RiverExpert, as_river
    >>> experts = {
    ...     "logistic": RiverExpert(linear_model.LogisticRegression()),
    ...     "bayes": RiverExpert(naive_bayes.GaussianNB()),
    ... }
    >>> model = as_river(OnlineExpertAggregator(experts, expert_training="online"))
    >>> rows = datasets.Phishing().take(200)
    >>> evaluate.progressive_val_score(rows, model, metrics.Accuracy(), delay=10)
    Accuracy: 76.50%
    >>> model.aggregator_.expert_names_
    ['logistic', 'bayes']
    """
    try:
        from .models import RiverClassifier, RiverRegressor
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] != "river":
            raise
        raise ImportError(
            "as_river needs river. Install it with: pip install river, or the extra "
            "skaggregate[river]."
        ) from error
    if not isinstance(aggregator, OnlineExpertAggregator):
        raise TypeError(
            f"as_river takes an OnlineExpertAggregator, got {type(aggregator).__name__}."
        )
    if task_of(aggregator) == CLASSIFICATION:
        return RiverClassifier(aggregator, classes)
    if classes is not None:
        raise ValueError(
            "classes was given, but this aggregator is a regressor. "
            "Choose a classification loss, such as loss='brier'."
        )
    return RiverRegressor(aggregator)
