import os
import shutil
import tempfile
from pathlib import Path

# It keeps progress bars out of the gallery, and tqdm reads it on import.
os.environ["TQDM_DELAY"] = "inf"

import skaggregate

project = "skaggregate"
author = "the skaggregate developers"
copyright = f"2026, {author}"
release = skaggregate.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
html_theme = "furo"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False

# The examples write files where they run, so the gallery runs a copy of them.
_scratch = tempfile.TemporaryDirectory()
_examples = shutil.copytree(
    Path(__file__).parent.parent / "examples", Path(_scratch.name, "examples")
)
_arguments = ["--small"] if os.environ.get("SKAGGREGATE_SMALL_GALLERY") else []
sphinx_gallery_conf = {
    "examples_dirs": str(_examples),
    "gallery_dirs": "gallery",
    "ignore_pattern": r"(^|[\\/])_\w+\.py",
    "filename_pattern": r"(?<!web_service)\.py$",  # that one is shown, but starts a server
    "reset_argv": lambda *_: _arguments,
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "remove_config_comments": True,
    "write_computation_times": False,
}
suppress_warnings = ["config.cache"]  # the function above cannot be pickled
