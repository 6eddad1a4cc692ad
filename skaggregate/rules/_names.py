"""Rules by name."""

from typing import TypeAlias

from sklearn.base import clone

from ._base import Rule
from ._care import FTRLCARE, Hedge, MetaCARE
from ._classic import AdaHedge, FixedShare, Leader, Prod
from ._second_order import BOA, MLPoly, MLProd
from ._tracking import Tracking

RULES: dict[str, type[Rule]] = {
    "meta-care": MetaCARE,
    "ftrl-care": FTRLCARE,
    "hedge": Hedge,
    "adahedge": AdaHedge,
    "prod": Prod,
    "ml-prod": MLProd,
    "ml-poly": MLPoly,
    "boa": BOA,
    "fixed-share": FixedShare,
    "leader": Leader,
    "tracking": Tracking,
}

PAPER_RULES = Hedge, FTRLCARE, MetaCARE
PAPER_CONSTANTS = "c_hedge", "c_care1", "c_care2", "c_meta"

# One of the names above, or an object that brings its constants.
RuleLike: TypeAlias = str | Rule


def resolve_rule(rule: RuleLike, **constants: float) -> Rule:
    """Return a private copy of a rule object, or build a named rule with the constants it takes."""
    if isinstance(rule, Rule):
        return clone(rule)
    if not isinstance(rule, str) or rule not in RULES:
        raise ValueError(
            f"rule must be one of {list(RULES)} or an instance of skaggregate.rules.Rule, "
            f"got {rule!r}."
        )
    built = RULES[rule]()
    if isinstance(built, PAPER_RULES):
        for name in constants.keys() & vars(built):
            setattr(built, name, constants[name])
    return built
