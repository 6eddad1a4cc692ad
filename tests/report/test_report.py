import json
import pickle
import re
import runpy
import sys
from html.parser import HTMLParser
from pathlib import Path
from unittest import mock
from urllib.parse import unquote

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

from skaggregate import (
    ForecastCombiner,
    OnlineExpertAggregator,
    QuantileCombiner,
    backtest,
    compare,
)
from skaggregate.exceptions import NoForecastWarning
from skaggregate.losses import Pinball

NAMES = ["<b>ets</b>", r"$\frac$ & co", '"><script>alert(1)</script>', "模型 " + "x" * 80]
BROWSER = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "_browser.py"))


class Parsed(HTMLParser):
    """A page's tags, addresses and visible text, and the rows of its tables by their first cell."""

    def __init__(self, page):
        super().__init__()
        self.tags = set()
        self.addresses = []
        self.text = ""
        self.rows = {}
        self.feed(page.partition("<body>")[2])

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]
        if tag == "tr":
            self.row_start = len(self.text)

    def handle_endtag(self, tag):
        if tag in ("th", "td", "h1", "h2", "p", "li"):
            self.text += "\n"
        if tag == "tr":
            label, *cells = self.text[self.row_start :].splitlines()
            self.rows.setdefault(label, cells)

    def handle_data(self, data):
        self.text += data

    def numbers(self, label):
        cells = [cell.replace(",", "") for cell in self.rows[label]]
        return [float(cell.rstrip("%")) / (100 if "%" in cell else 1) for cell in cells]


def words_of(result):
    """Rendering the pictures is most of a report's time, so only some tests do it."""
    with mock.patch.object(plt.Figure, "savefig"):
        return Parsed(result.report())


def read(X, y, estimator=None, **options):
    return words_of(backtest(estimator or OnlineExpertAggregator(), X, y, **options))


@pytest.fixture(scope="module")
def panel():
    """Twelve shops and four models, which all have awkward names."""
    rng = np.random.default_rng(0)
    shops = [f"<i>{NAMES[shop % 4][:40]}{shop}" for shop in range(12)]
    table = pd.DataFrame({"shop": shops * 40, "day": pd.date_range("2024", periods=40).repeat(12)})
    y = rng.normal(50, 10, len(table))
    table[NAMES] = y[:, None] + rng.normal(size=(len(table), 4)) * [1, 1.1, 4, 8]
    return backtest(ForecastCombiner(series="shop", time="day", quantiles=[0.1, 0.9]), table, y)


def test_the_page_is_written_returned_and_whole(panel, tmp_path):
    figures = plt.get_fignums()
    with plt.rc_context({"text.usetex": True}):
        page = panel.report(tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text("utf-8") == page == page._repr_html_()
    assert len(repr(page)) < 80
    assert type(pickle.loads(pickle.dumps(page))) is str
    assert plt.get_fignums() == figures
    parsed = Parsed(page)
    assert [address[:15] for address in parsed.addresses] == ["data:image/png;"] * 4
    assert not re.search(r"url\(|@import|https?:", page)


def test_names_stay_text(panel):
    parsed = words_of(panel)
    assert set(NAMES) <= set(parsed.rows)
    assert not parsed.tags & {"b", "i", "script"}


def test_a_clear_gain_is_said_in_one_sentence():
    X = np.random.default_rng(0).normal(size=(600, 4)) * [1, 1.1, 1.1, 5]
    result = backtest(OnlineExpertAggregator(), X, np.zeros(600))
    headline, sentence, *_ = words_of(result).text.strip().splitlines()
    gains = 1 - result.losses["aggregate"].mean() / result.losses.mean()
    assert headline == "Combining helps"
    assert sentence == (
        f"In squared error, the combination is {gains['x0']:.1%} better than the best single "
        f"model, x0, and {gains['plain average']:.1%} better than the plain average. Each of "
        "these differences is more than luck."
    )


def test_the_verdict_is_that_of_a_single_look(panel):
    text = words_of(panel).text
    table = panel.compare("aggregate", anytime=False)
    _, lower, upper = table.loc["plain median"] / panel.losses["plain median"].mean()
    assert f"95% interval: {lower:.1%} to {min(upper, 1):.1%} better\nMore than luck" in text


def test_a_stack_is_neither_the_best_model_nor_in_the_plain_average(forecasts):
    X, y = forecasts
    result = backtest(OnlineExpertAggregator(stack=True), X + 5, y)
    assert result.losses.mean().drop("aggregate").idxmin() == "stack"
    for opened in (result, pickle.loads(pickle.dumps(result))):
        parsed = words_of(opened)
        assert "the best single model, x" in parsed.text
        assert "with 4 models" in parsed.text
        expected = np.mean((X.mean(axis=1) + 5 - y) ** 2)
        assert parsed.numbers("plain average")[0] == pytest.approx(expected, rel=1e-3)


def test_series_and_coverage_are_those_of_the_summary(panel):
    parsed = words_of(panel)
    ratios = panel.summary(by="series")["ratio"].sort_values()
    listed = [label for label in parsed.rows if label.startswith("<i>")]
    assert listed == [*ratios.index[:5], *ratios.index[::-1][:5]]
    assert parsed.rows[listed[0]][0] == f"{1 - ratios.iloc[0]:.1%} better"
    assert parsed.rows["80%"] == [f"{panel.summary().coverage_80['aggregate']:.1%}"]
    assert "By series" not in words_of(panel.for_series(listed[0])).text


def test_overlapping_horizons_are_listed_and_widen_the_verdict():
    rng = np.random.default_rng(0)
    keys = pd.MultiIndex.from_product(
        [range(30), ["a", "b"], range(1, 5)], names=["cutoff", "shop", "h"]
    )
    table = keys.to_frame(index=False)
    table["ds"] = table["cutoff"] + table["h"]
    y = rng.normal(size=40)[table["ds"]]
    table[["ets", "arima"]] = y[:, None] + rng.normal(size=(240, 2)) * table[["h"]].to_numpy()
    combiner = ForecastCombiner(["ets", "arima"], series="shop", time="cutoff", target_time="ds")
    result = backtest(combiner, table, y)
    parsed = words_of(result)
    for horizon, loss in result.losses["aggregate"].groupby(table["h"]).mean().items():
        assert float(parsed.rows[str(horizon)][1]) == pytest.approx(loss, rel=1e-3)
    by_cutoff = result.losses.groupby(table["cutoff"]).mean()
    pd.testing.assert_frame_equal(
        result.compare("ets", anytime=False), compare(by_cutoff, "ets", anytime=False, delay=3)
    )


@pytest.mark.parametrize(
    ("X", "delay", "words"),
    [
        (
            [[0.1, 3.0], [-0.1, 2.0]] * 100,
            0,
            "^Against the best model, the evidence is inconclusive",
        ),
        ([[0.0, 3.0]] * 200, 0, "^Combining does not help over the best model"),
        ([[1.0, 3.0], [-1.0, 2.0]] * 100, 200, "^The evidence is inconclusive"),
        (
            [[1.0, -1.0, 0.0], [-2.0, 3.0, -1.0]] * 100,
            0,
            r"help here\n.*\d worse than the plain av",
        ),
        ([[1.0, 1.0]] * 20, 0, r"does not help here\n.*the same as the best"),
        ([[1.0, 2.0]], 0, r"inconclusive\n.*too little data to rule out luck"),
    ],
)
def test_it_says_does_not_help_only_where_a_gain_is_ruled_out(X, delay, words):
    text = read(X, np.zeros(len(X)), delay=delay).text.strip()
    assert re.search(words, text)
    assert ("does not help" in text) != ("inconclusive" in text)


def test_a_clear_loss_to_the_best_model_is_said():
    X = np.random.default_rng(0).normal([1, 3], 0.1, size=(400, 2))
    text = read(X, np.zeros(400), OnlineExpertAggregator(loss_bound=1000.0)).text
    assert re.search(r"does not help over the best model\n.*% worse than the best", text)


def test_it_states_the_delay_and_block_size(forecasts, panel):
    text = read(*forecasts, delay=48, block_size=24).text
    assert "delay=48, block_size=24. Rows were predicted 24 at a time" in text
    assert "each label arrived 48 rows late" in text
    assert "a delay of 3 steps" in read(*forecasts, ForecastCombiner(delay=3)).text


@pytest.mark.parametrize(
    ("loss", "headings"),
    [
        ("brier", ["Mean Brier loss (learned)", "Accuracy", "Log loss"]),
        ("absolute_error", ["Mean absolute error (learned)", "RMSE", "WAPE", "Bias"]),
    ],
)
def test_the_learned_loss_is_not_shown_twice(loss, headings):
    parsed = read([[0.9, 0.5], [0.2, 0.5]] * 9, [1, 0] * 9, OnlineExpertAggregator(loss=loss))
    assert parsed.rows["Forecast"] == headings


def test_a_gain_within_luck_is_not_claimed():
    X = np.random.default_rng(0).normal(size=(24, 4)) * [1, 1, 1, 5]
    result = backtest(OnlineExpertAggregator(prior=[9, 9, 9, 1]), X, np.zeros(24), delay=6)
    table = result.compare("aggregate", anytime=False)
    assert (table["difference"] > 0).all()
    assert (table["lower"] < 0).any()
    text = words_of(result).text
    assert text.strip().startswith("Combining may help")
    assert "(could be luck)" in text


def test_scores_of_numbers_use_weights_and_leave_out_sleep(forecasts):
    X, y = forecasts
    X[::3, 1] = np.nan
    weights = np.arange(120) % 4
    result = backtest(OnlineExpertAggregator(loss=Pinball(0.7)), X, y, sample_weight=weights)
    parsed = words_of(result)
    for label, values in {"aggregate": result.predictions, "x1": X[:, 1]}.items():
        mass = weights * ~np.isnan(values)
        errors = np.nan_to_num(values - y)
        expected = [
            result.summary(oracles=False).mean_loss[label],
            np.average(errors**2, weights=mass) ** 0.5,
            np.average(abs(errors), weights=mass),
            mass @ abs(errors) / (mass @ abs(y)),
            np.average(errors, weights=mass),
            np.count_nonzero(mass),
        ]
        assert parsed.numbers(label) == pytest.approx(expected, rel=1e-3, abs=5e-4)
    assert f"{np.average(y <= result.predictions, weights=weights):.1%} of the out" in parsed.text


@pytest.mark.parametrize("n_classes", [2, 3])
def test_scores_of_classes(n_classes):
    rng = np.random.default_rng(0)
    X = rng.dirichlet(np.ones(n_classes), size=(90, 3)).astype(np.float32)
    y = np.array(NAMES[:n_classes])[rng.integers(n_classes, size=90)]
    result = backtest(OnlineExpertAggregator(loss="log_loss"), X, y)
    parsed = Parsed(result.report())
    probabilities = result.probabilities / result.probabilities.sum(axis=1, keepdims=True)
    squares = (probabilities - (y[:, None] == result.estimator.classes_)) ** 2
    log_loss = metrics.log_loss(y, probabilities)
    brier = squares.mean() if n_classes == 2 else squares.sum(axis=1).mean()
    expected = [log_loss, np.mean(result.predictions == y), log_loss, brier]
    assert parsed.numbers("aggregate") == pytest.approx(expected, abs=1e-3)
    assert "Reliability" in parsed.text
    assert "b" not in parsed.tags


@pytest.mark.parametrize("levels", [[0.1, 0.5, 0.9], [0.2, 0.7]])
def test_quantiles_are_scored_at_their_median(forecasts, levels):
    X, y = forecasts
    table = pd.DataFrame(np.repeat(X, len(levels), axis=0)).add_prefix("m")
    table = table.assign(level=levels * 120, day=np.arange(120).repeat(len(levels)))
    parsed = read(table, y.repeat(len(levels)), QuantileCombiner(time="day"))
    assert "In pinball loss" in parsed.text
    assert "Coverage" in parsed.text
    if 0.5 in levels:
        assert parsed.numbers("m2")[2] == pytest.approx(abs(X[:, 2] - y).mean(), rel=1e-3)
    else:
        assert parsed.rows["Forecast"] == ["Mean pinball loss (learned)"]


def test_experts_named_as_our_lines_and_one_that_never_wakes(forecasts):
    X, y = forecasts
    X[:, 3] = np.nan
    parsed = read(pd.DataFrame(X, columns=["aggregate", "plain average", "stack", "never"]), y)
    assert "the best single model, aggregate" in parsed.text
    assert {"(aggregate)", "(plain average)"} <= set(parsed.rows)
    assert parsed.rows["never"] == ["–"] * 5 + ["0"]


def test_many_experts_and_series_stay_small():
    rng = np.random.default_rng(0)
    many_experts = backtest(OnlineExpertAggregator(), rng.normal(size=(300, 100)), np.zeros(300))
    table = pd.DataFrame(rng.normal(size=(30_000, 2))).assign(shop=np.arange(30_000) % 10_000)
    many_series = backtest(ForecastCombiner(series="shop"), table, np.zeros(30_000))
    for result in (many_experts, many_series):
        page = result.report()
        assert len(page.encode()) < 3e6
        assert len(Parsed(re.sub("<details>.*</details>", "", page)).rows) < 40


def test_what_cannot_be_reported_is_refused(panel, monkeypatch, tmp_path):
    with pytest.warns(NoForecastWarning):
        empty = backtest(OnlineExpertAggregator(), [[np.nan, np.nan]], [1.0])
    with pytest.raises(ValueError, match="nothing to report"):
        empty.report()
    with pytest.raises(TypeError, match="path must be"):
        panel.report(1)
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(ImportError, match=r"skaggregate\[plot\]"):
        panel.report(tmp_path / "report.html")
    assert not list(tmp_path.iterdir())


MEASURE = """<script>onload = () => {
  const root = document.documentElement;
  parent.postMessage({
    width: root.clientWidth,
    overflow: root.scrollWidth - root.clientWidth,
    pictures: [...document.images].map(image => image.naturalWidth > 0 && image.width > 250),
    text: document.body.innerText,
  }, "*");
}</script>"""
# A headless window cannot be as narrow as a phone, but a frame can.
FRAMES = """<meta charset="utf-8"><pre></pre><script>
const found = [];
onmessage = event => {
  found.push(event.data);
  document.querySelector("pre").textContent = encodeURIComponent(JSON.stringify(found));
};
</script>
<iframe src="report.html" width="1200"></iframe><iframe src="report.html" width="360"></iframe>"""


@pytest.mark.skipif(BROWSER["PROGRAM"] is None, reason="needs Chromium")
def test_a_browser_shows_it_at_desktop_and_phone_widths(panel, tmp_path):
    (tmp_path / "report.html").write_text(panel.report() + MEASURE, "utf-8")
    (tmp_path / "frames.html").write_text(FRAMES, "utf-8")
    shown = BROWSER["chromium"](
        tmp_path / "frames.html", "--virtual-time-budget=5000", "--dump-dom"
    )
    found = json.loads(unquote(re.search("<pre>(.*?)</pre>", shown)[1]))
    assert sorted(frame["width"] for frame in found) == [360, 1200]
    for frame in found:
        assert frame["overflow"] == 0
        assert frame["pictures"] == [True] * 4
        assert all(name in frame["text"] for name in NAMES)
