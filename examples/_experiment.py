"""What the two experiments share: their command line, and how they draw and save."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

from skaggregate.plot import SweepDisplay


def make_parser(description):
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    parser.add_argument("--n-jobs", type=int, help="default: all cores, or one with --small")
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--small", action="store_true", help="a trial run of a few seconds")
    return parser, size


def parse(parser):
    args = parser.parse_args()
    if args.n_jobs is None:
        args.n_jobs = 1 if args.small else -1
    args.output.mkdir(parents=True, exist_ok=True)
    return args


def panels(n_rows, n_columns, **options):
    size = 3.8 * n_columns, 2.9 * n_rows
    return plt.subplots(n_rows, n_columns, figsize=size, layout="constrained", **options)


def draw_rules(results, x="n_rounds", y="regret", *, ax):
    lines = SweepDisplay.from_results(results, x, y, ax=ax).lines_
    lines["meta-care"].set_linestyle("--")  # it often lies on top of another rule
    ax.get_legend().remove()
    if ax is ax.figure.axes[0]:
        ax.legend(lines.values(), lines.keys())


def save(figure, path):
    figure.savefig(path, dpi=80)
    print(f"Wrote {path}")
