"""Sphinx settings. Building the manual runs every vignette."""

from pathlib import Path

from sphinx_gallery.sorting import ExplicitOrder

import pystem

project = "pystem"
release = pystem.__version__
copyright = "the pystem developers"

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
myst_enable_extensions = ["amsmath", "dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_ivar = True
html_theme = "furo"
html_title = "pystem"

_VIGNETTES = """
    first_fit diagnostics exceedance annual_report two_pollutants cheap_sensors
    irregular_visits replicate_tows moving_rain migration
    counts_and_areas following_a_stream eof_forecast data_fusion neighborhoods nonlinear_filters
    survey_index districts
"""
sphinx_gallery_conf = {
    "within_subsection_order": ExplicitOrder([f"{name}.py" for name in _VIGNETTES.split()]),
    "examples_dirs": str(Path(__file__).parents[1] / "vignettes"),
    "gallery_dirs": "vignettes",
    "filename_pattern": r"\.py$",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "min_reported_time": float("inf"),
    "write_computation_times": False,
}
