"""The code in the README, the docs and the examples runs, and every public name has an example."""

import importlib
import inspect
import re
import runpy
import sys
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
WEB_SERVICE = ROOT / "examples" / "web_service.py"
EXAMPLES = sorted({*ROOT.glob("examples/[!_]*.py")} - {WEB_SERVICE})
MODULES = [
    "",
    ".exceptions",
    ".losses",
    ".oracles",
    ".plot",
    ".rules",
    ".serving",
    ".simulate",
    ".theory",
]


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a script in this process, as a new one would spend seconds on its imports."""

    def run_script(script, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(script.parent)
        monkeypatch.setattr(sys, "argv", [str(script), *arguments])
        matplotlib.use("agg")
        with matplotlib.rc_context():
            runpy.run_path(str(script), run_name="__main__")
        plt.close("all")
        return capsys.readouterr().out

    return run_script


@pytest.mark.filterwarnings("ignore:::mlflow")  # it warns of its own types on import
@pytest.mark.parametrize("page", [*filter(python_blocks, PAGES)], ids=lambda path: path.name)
def test_code_on_a_page_runs(page, tmp_path, run):
    (tmp_path / "page.py").write_text("\n".join(python_blocks(page)), "utf-8")
    run(tmp_path / "page.py")


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda path: path.name)
def test_example_runs_at_a_small_size(script, run):
    assert run(script, "--small").strip()


def test_the_web_service_learns_over_loopback_and_reports(tmp_path, run):
    printed = run(WEB_SERVICE, "--small")
    n_learned = int(re.search(r"2 workers scored 120 pages, and learned (\d+) labels", printed)[1])
    page = (tmp_path / "output" / "live.html").read_text("utf-8")
    assert "Live results" in page
    assert f"on {n_learned} rows" in page
    assert f"{120 - n_learned} labels" in page


def test_the_manual_stays_short():
    assert sum(len(page.read_text("utf-8").split()) for page in PAGES) <= 16_000


def test_the_reference_has_every_top_level_name():
    package = importlib.import_module("skaggregate")
    listed = re.findall(r":: skaggregate\.(\w+)", (ROOT / "docs" / "api.md").read_text("utf-8"))
    assert set(package.__all__) <= set(listed)


def test_the_readme_links_to_every_page_and_to_nothing_missing():
    targets = set(re.findall(r"\]\((docs/[^)#]+)", PAGES[0].read_text("utf-8")))
    assert not [target for target in targets if not (ROOT / target).exists()]
    unlinked = {page.name for page in PAGES[1:] if f"docs/{page.name}" not in targets}
    assert unlinked <= {"index.md", "api.md"}  # these two exist only on the built site


@pytest.mark.parametrize("suffix", MODULES)
def test_every_public_name_has_an_example(suffix):
    module = importlib.import_module("skaggregate" + suffix)
    members = {name: getattr(module, name) for name in module.__all__}
    bare = [
        name
        for name, member in members.items()
        if not inspect.ismodule(member) and ">>>" not in (member.__doc__ or "")
    ]
    assert not bare
