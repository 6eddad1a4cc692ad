"""
Real models on a mixture of sources
===================================

Bilodeau, Negrea and Roy (arXiv:2007.06552, Section 3.2) imagine N models, and data from K sources
among which an adversary chooses. They show that the growth of regret need only depend on the
*effective* models, which are those that are best under some mixture of the sources. Here a source
is scikit-learn's handwritten digits as one scanner sees them, and the loss is the Brier score.

The first picture shows the paper's point. There are two scanners, a model for each, and a crowd of
poor models. The crowd is made of copies: it is one model, fitted on shuffled labels, that ``prior``
counts up to 2**128 times. Hedge sets its learning rate by the whole crowd, and so keeps paying for
it. FTRL-CARE pays only until it has ruled the crowd out, and Meta-CARE moves towards FTRL-CARE. The
second picture adds scanners, each with its own model: K distinct sources give K effective experts.

The last three pictures use a pool of different models with no copies. They vary the rounds, the
pool, the sources and the constants. They set the aggregator's contenders beside the effective
experts. And they let ``stack=True`` learn from the pixels which scanner an image came from.
"""

# sphinx_gallery_multi_image = "single"

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from _experiment import draw_rules, make_parser, panels, parse, save
from joblib import Parallel, delayed
from scipy import ndimage
from sklearn.base import clone
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.tree import DecisionTreeClassifier

from skaggregate import OnlineExpertAggregator
from skaggregate.plot import SweepDisplay
from skaggregate.rules import MetaCARE
from skaggregate.simulate import MixtureOfSources, sweep
from skaggregate.theory import effective_experts, expected_regret_bound

# Each takes a stack of 8 × 8 images with values in [0, 1].
SCANNERS = {
    "sound": lambda images, rng: images,
    "shifted": lambda images, rng: np.roll(images, 1, axis=2),
    "noisy": lambda images, rng: np.clip(images + rng.normal(0, 0.3, images.shape), 0, 1),
    "tilted": lambda images, rng: ndimage.rotate(images, 25, (1, 2), reshape=False, order=1),
    "blurred": lambda images, rng: ndimage.gaussian_filter(images, (0, 1, 1)),
    "half blank": lambda images, rng: images * (np.arange(8) < 4)[:, None],
    "mirrored": lambda images, rng: images[:, :, ::-1],
    "negative": lambda images, rng: 1 - images,
}
# These look least alike, so that a model for one is of little use on another.
DISTINCT = ["sound", "negative", "mirrored", "shifted", "tilted", "half blank"]
MODELS = {
    "logistic": LogisticRegression(max_iter=1000),
    "neighbours": KNeighborsClassifier(3),
    "bayes": GaussianNB(var_smoothing=0.1),
    "tree": DecisionTreeClassifier(min_samples_leaf=3, random_state=0),
}


@dataclass(frozen=True)
class Crowds:
    """The sizes of the two experiments with a crowd of copies."""

    n_rounds: int
    seeds: int
    powers: tuple[int, ...]  # of 2: the numbers of copies
    mixtures: tuple[int, ...]  # the numbers of sources, which are run for a twentieth of the rounds


@dataclass(frozen=True)
class Size:
    """Among different models, N, K and the constants vary one at a time around one setting."""

    n_rounds: int
    seeds: int
    n_experts: int
    n_sources: int
    pools: tuple[int, ...]
    mixtures: tuple[int, ...]
    rates: tuple[float, ...]  # of c_hedge and c_care1 together
    long_run: int = 20_000  # the rounds over which the contenders are followed


SMALL = (
    Crowds(500, 2, powers=(8, 32), mixtures=(1, 3)),
    Size(200, 2, 16, 2, pools=(8,), mixtures=(1,), rates=(4.0,), long_run=1_000),
)
DEFAULT = (
    Crowds(200_000, 3, powers=(8, 32, 128), mixtures=(1, 2, 3, 4, 5, 6)),
    Size(3_000, 5, 32, 4, pools=(8, 128), mixtures=(1, 2, 8), rates=(2.0, 4.0, 8.0)),
)
FULL = (
    Crowds(1_000_000, 5, powers=(2, 8, 32, 64, 128), mixtures=(1, 2, 3, 4, 5, 6)),
    Size(20_000, 10, 32, 4, pools=(8, 128, 512), mixtures=(1, 2, 3, 6, 8), rates=(0.5, 2, 4, 8)),
)


@cache
def scan():
    """Each scanner's view of the digits, split alike: 600 to fit on, the rest for the stream."""
    digits, rng = load_digits(), np.random.default_rng(0)
    old, new = train_test_split(np.arange(len(digits.target)), train_size=600, random_state=0)
    views = {name: see(digits.images / 16, rng).reshape(-1, 64) for name, see in SCANNERS.items()}
    return [
        {name: (X[rows], digits.target[rows]) for name, X in views.items()} for rows in (old, new)
    ]


@cache
def fit_specialist(scanner):
    return clone(MODELS["logistic"]).fit(*scan()[0][scanner])


@cache
def crowded(power, n_sources=2):
    """A model for each source, and a poor one that the prior counts as 2**power copies."""
    old, new = scan()
    X, y = old["sound"]
    poor = clone(MODELS["tree"]).fit(X, np.random.default_rng(0).permutation(y))
    scanners = DISTINCT[:n_sources]
    experts = {name: fit_specialist(name) for name in scanners} | {"poor": poor}
    aggregator = OnlineExpertAggregator(experts, prior=[1] * n_sources + [2.0**power])
    return MixtureOfSources(aggregator, [new[name] for name in scanners], "adversary")


def spread(regret):
    return f"{regret.mean():.1f} ± {regret.std():.1f}"


def show_crowd(size, n_jobs):
    runs = sweep(
        crowded,
        n_rounds=size.n_rounds,
        scenario_params={"power": size.powers},
        seeds=size.seeds,
        n_jobs=n_jobs,
    )
    last = runs[runs.n_rounds == size.n_rounds]
    print(f"\nRegret after {size.n_rounds} rounds, beside 2**power copies of one poor model:\n")
    print(last.pivot_table("regret", "power", "rule", spread, sort=False).to_string())

    figure, (left, right) = panels(1, 2, sharey=True)
    draw_rules(last, "power", ax=left)
    left.set(
        xscale="linear",
        xticks=size.powers,
        xlabel="log₂ N",
        title=f"After {size.n_rounds:,} rounds",
    )
    draw_rules(runs[runs.power == max(size.powers)], ax=right)
    right.set(xscale="linear", ylabel="", title=f"With $N = 2^{{{max(size.powers)}}}$")
    right.locator_params(axis="x", nbins=4)
    figure.suptitle("Two good models, and N copies of a poor one")
    return runs, figure


def show_sources(size, n_jobs, power=32):
    n_rounds = size.n_rounds // 20
    runs = sweep(
        crowded,
        n_rounds=[n_rounds],
        n_sources=size.mixtures,
        scenario_params={"power": power},
        seeds=size.seeds,
        n_jobs=n_jobs,
    )
    scenarios = [crowded(power=power, n_sources=k) for k in size.mixtures]
    found = [
        effective_experts(scenario.mean_losses, prior=scenario.prior) for scenario in scenarios
    ]
    table = runs.pivot_table("regret", "n_sources", "rule", spread, sort=False)
    table = table.assign(N0=[e.n_effective for e in found], gap=[e.gap for e in found])
    print(
        f"\nRegret after {n_rounds} rounds, with a model for each source and 2**{power} copies:\n"
    )
    print(table.round(2).to_string())

    figure, (left, right) = panels(1, 2)
    right.bar(size.mixtures, table.N0)
    right.set(xlabel="Sources", ylabel="Effective experts")
    draw_rules(runs, "n_sources", ax=left)
    left.set_title(f"After {n_rounds:,} rounds")
    figure.suptitle(f"A model for each source, and $2^{{{power}}}$ copies of a poor one")
    return runs, figure


@cache
def fit_expert(number):
    """Experts go through the scanners, then the models. Each sees its own half of the old rows."""
    scanner = list(SCANNERS)[number % len(SCANNERS)]
    kind = list(MODELS)[number // len(SCANNERS) % len(MODELS)]
    X, _, y, _ = train_test_split(*scan()[0][scanner], train_size=0.5, random_state=number)
    return f"{kind} {number} ({scanner})", clone(MODELS[kind]).fit(X, y)


@cache
def mixture(n_experts, n_sources, chooser, stack=False):
    experts = [fit_expert(number) for number in range(n_experts)]
    aggregator = OnlineExpertAggregator(experts, stack=stack)
    return MixtureOfSources(aggregator, list(scan()[1].values())[:n_sources], chooser)


def simulate(size, n_jobs):
    plans = [
        (size.n_experts, size.n_sources, ["adversary", "iid", "round-robin", "regimes"], [1.0]),
        (size.pools, size.n_sources, "adversary", [1.0]),
        (size.n_experts, size.mixtures, "adversary", [1.0]),
        (size.n_experts, size.n_sources, "adversary", size.rates),
    ]
    parts = [
        sweep(
            mixture,
            n_rounds=size.n_rounds,
            constants=[{"c_hedge": rate, "c_care1": rate} for rate in rates],
            n_experts=n_experts,
            n_sources=n_sources,
            scenario_params={"chooser": choosers},
            seeds=size.seeds,
            n_jobs=n_jobs,
        )
        for n_experts, n_sources, choosers, rates in plans
    ]
    return pd.concat(parts, ignore_index=True)


def tabulate(last):
    """Each setting's N0 and gap, beside each rule's regret at the last round."""
    rows = []
    for (chooser, c, k, n), runs in last.groupby(["chooser", "c_hedge", "n_sources", "n_experts"]):
        effective = effective_experts(mixture(n, k, chooser).mean_losses)
        n_effective, gap = len(effective.indices), effective.gap
        row = {"chooser": chooser, "c": c, "K": k, "N": n, "N0": n_effective, "gap": f"{gap:.2g}"}
        for rule, regret in runs.groupby("rule", sort=False).regret:
            row[rule] = spread(regret)
        meta_care = MetaCARE(c_hedge=c, c_care1=c)
        row["bound"] = expected_regret_bound(meta_care, runs.n_rounds.max(), n, n_effective, gap)
        row["blend"] = runs.prediction_regret[runs.rule == "meta-care"].mean()
        rows.append(row)
    return pd.DataFrame(rows).round(1)


def draw(results, size):
    centre = {"n_experts": size.n_experts, "n_sources": size.n_sources, "c_hedge": 1}
    views = {
        "Rounds vary: an adversary picks": ("adversary", "n_rounds", "regret"),
        "Rounds vary: sources at random": ("iid", "n_rounds", "regret"),
        "Rounds vary: sources in turn": ("round-robin", "n_rounds", "regret"),
        "Rounds vary: long regimes": ("regimes", "n_rounds", "regret"),
        "The number of experts varies": ("adversary", "n_experts", "regret"),
        "The number of sources varies": ("adversary", "n_sources", "regret"),
        "The learning rate varies": ("adversary", "c_hedge", "regret"),
        "Rounds vary: the blend's regret": ("adversary", "n_rounds", "prediction_regret"),
    }
    figure, axes = panels(4, 2)
    for ax, (title, (chooser, x, y)) in zip(axes.flat, views.items(), strict=True):
        held = pd.Series(centre | {"chooser": chooser}).drop(x, errors="ignore")
        draw_rules(results[(results[held.index] == held).all(axis=1)], x, y, ax=ax)
        ax.set_title(title)
    axes[-1, 0].set_xlabel("c_hedge = c_care1")
    axes[-1, 0].xaxis.set_major_formatter("{x:g}")  # or the close ticks of --full collide
    axes[-1, 1].set(xscale="linear", ylabel="Regret of the blend")
    usual = f"T = {size.n_rounds}, N = {size.n_experts}, K = {size.n_sources}"
    figure.suptitle(f"Unless stated: an adversary picks, {usual}")
    return figure


def follow_contenders(stored, chooser, n_rounds):
    """One long run: who is a contender at each look, and how often each source was picked."""
    live = OnlineExpertAggregator(loss="brier", confidence=0.95)
    stream = MixtureOfSources(live, stored, chooser).stream(n_rounds, aggregator=live)
    looks = set(np.geomspace(10, n_rounds, 60).round().astype(int))
    contends, picks = {}, np.zeros(len(stored))
    for t, (source, forecasts, y) in enumerate(stream, start=1):
        live.partial_fit(forecasts, y, classes=range(10) if t == 1 else None)
        picks[source] += 1
        if t in looks:
            contends[t] = np.isin(live.expert_names_, live.contenders_)
    return pd.DataFrame(contends).T, picks / n_rounds


def show_contenders(size, n_jobs):
    experts = dict(fit_expert(number) for number in range(size.n_experts))
    models = OnlineExpertAggregator(experts)
    sources = list(scan()[1].values())[: size.n_sources]
    stored = [(models.predict_experts(X), y) for X, y in sources]  # far quicker than the models
    means = mixture(size.n_experts, size.n_sources, "iid").mean_losses
    effective = effective_experts(means)
    is_effective = effective.gaps == 0
    figure, axes = panels(1, 2, sharey=True)
    choosers = {"adversary": "An adversary picks", "iid": "Sources at random"}
    jobs = (delayed(follow_contenders)(stored, chooser, size.long_run) for chooser in choosers)
    runs = Parallel(n_jobs)(jobs)
    for ax, title, (contends, shares) in zip(axes, choosers.values(), runs, strict=True):
        contends.columns = list(experts)
        played, last = shares @ means, contends.iloc[-1]
        table = pd.DataFrame(
            {"contender": last, "effective": is_effective, "behind": played - played.min()}
        )
        print(f"\n{title}, in shares {shares.round(2)}. After {size.long_run} rounds:\n")
        print(table[last | is_effective].sort_values("behind").head(12).round(4).to_string())
        counts = [contends.loc[:, kind].sum(axis=1) for kind in (is_effective, ~is_effective)]
        ax.stackplot(contends.index, counts, labels=["effective", "others"], step="post")
        ax.axhline(is_effective.sum(), color="black", linestyle=":", label="N0")
        ax.set(title=title, xscale="log", xlabel="Rounds", xlim=contends.index[[0, -1]])
    axes[0].set_ylabel("Contenders at 95%")
    axes[1].legend()
    print(
        "\nbehind: the expert's mean loss minus the best, under the mixture that was played."
        "\nAn effective expert is best under some mixture, and a contender may be best under this"
        "\none. So an effective expert drops out if its mixture is not played, and any other stays"
        "\nuntil there are enough rounds to see how far it is behind.\n"
    )
    return figure


def show_stacking(size, n_jobs):
    """The sources take turns row by row, so no one model is good, and no fixed blend either."""
    results = sweep(
        mixture,
        n_rounds=size.n_rounds,
        rules=["meta-care"],
        n_experts=len(SCANNERS),
        n_sources=size.n_sources,
        scenario_params={"chooser": ["round-robin"], "stack": [False, True]},
        seeds=size.seeds,
        n_jobs=n_jobs,
    )
    last = results[results.n_rounds == size.n_rounds]
    best = mixture(len(SCANNERS), size.n_sources, "round-robin").mean_losses.mean(axis=0).min()
    print(f"\nSources in turn. The best model's mean loss is {best:.3f}. Our regret against it:\n")
    print(last.groupby("stack").prediction_regret.agg(["mean", "std"]).round(1).to_string())

    figure, (left, right) = panels(1, 2)
    results["stack"] = results["stack"].map("stack={}".format)
    SweepDisplay.from_results(results, "n_rounds", "prediction_regret", hue="stack", ax=left)
    left.set(xscale="linear", title="Sources in turn", ylabel="Regret of the blend")

    trust = learn_whom_to_trust(size)
    image = right.imshow(trust, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    right.set_xticks(range(trust.shape[1]), trust.columns, rotation=45, ha="right")
    right.set_yticks(range(len(trust)), trust.index)
    right.set(title="Whom the stack trusts", xlabel="Model fitted on", ylabel="Image from")
    figure.colorbar(image)
    return figure


def learn_whom_to_trust(size):
    """The stack's mean weight on each model, for each scanner's images that it has not seen."""
    sources = dict(list(scan()[1].items())[: size.n_sources])
    half = min(size.n_rounds // size.n_sources, 600)
    X = np.stack([images[:half] for images, _ in sources.values()], axis=1).reshape(-1, 64)
    y = np.repeat(sources["sound"][1][:half], len(sources))
    experts = {name: fit_expert(number)[1] for number, name in enumerate(SCANNERS)}
    stacker = OnlineExpertAggregator(experts, stack=True).fit(X, y)
    means = {name: stacker.stack_weights(X[half:]).mean() for name, (X, _) in sources.items()}
    return pd.DataFrame(means).T


def main():
    parser, sizes = make_parser(__doc__)
    sizes.add_argument("--full", action="store_true", help="more rounds, seeds, N and K")
    args = parse(parser)
    crowds, size = SMALL if args.small else FULL if args.full else DEFAULT

    for name, show in {"mixture_crowd": show_crowd, "mixture_effective": show_sources}.items():
        runs, figure = show(crowds, args.n_jobs)
        runs.to_csv(args.output / f"{name}.csv", index=False)
        save(figure, args.output / f"{name}.png")

    results = simulate(size, args.n_jobs)
    results.to_csv(args.output / "mixture_of_sources.csv", index=False)
    print(
        f"\nRegret among different models after {size.n_rounds} rounds, over {size.seeds} seeds:\n"
    )
    print(tabulate(results[results.n_rounds == size.n_rounds]).to_string(index=False))
    print(
        "\nc: c_hedge and c_care1."
        "\nN0: the experts that are best under some mixture. The rest trail by the gap or more."
        "\nbound: on Meta-CARE's expected regret."
        "\nblend: the regret of Meta-CARE's averaged prediction. Below 0, it beat every expert.\n"
    )
    save(draw(results, size), args.output / "mixture_of_sources.png")
    save(show_contenders(size, args.n_jobs), args.output / "mixture_contenders.png")
    save(show_stacking(size, args.n_jobs), args.output / "mixture_stacking.png")


if __name__ == "__main__":
    main()
