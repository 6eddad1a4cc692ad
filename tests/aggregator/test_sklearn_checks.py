import pytest
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

from skaggregate import OnlineExpertAggregator

ESTIMATORS = [
    OnlineExpertAggregator(),
    OnlineExpertAggregator(
        [("ridge", Ridge()), ("tree", DecisionTreeRegressor(random_state=0))],
        expert_training="holdout",
    ),
    OnlineExpertAggregator(
        [("logistic", LogisticRegression()), ("tree", DecisionTreeClassifier(random_state=0))],
        expert_training="holdout",
    ),
]
ESTIMATORS += [clone(estimator).set_params(stack=True) for estimator in ESTIMATORS]
ORDER_MATTERS = dict.fromkeys(
    [f"check_sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse")],
    "It shuffles the rows and repeats them, but a stream's result depends on their order.",
)


# The checks feed the experts odd data on purpose, and the experts say so.
@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks(ESTIMATORS, expected_failed_checks=lambda _: ORDER_MATTERS)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_column_names_are_checked_as_scikit_learn_does(estimator):
    check_dataframe_column_names_consistency("OnlineExpertAggregator", estimator)
