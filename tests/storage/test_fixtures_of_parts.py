"""The further kinds of file that commit 60c5009 wrote. Mend the code, never these files.

`python -m tests.storage.test_fixtures_of_parts` made them, on that commit.
"""

import contextlib
import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pystem
from pystem.cli import main
from pystem.parts import Field, Nugget, Site
from tests.storage.cases import PLACES, assert_identical, build, quick, table
from tests.storage.make_fixtures import figures

FOLDER = Path(__file__).parent / "fixtures/v1/60c5009"
PARTS = [Field("ar1"), Site("permanent")]
BLOCKS = pystem.Blocks(size=2, neighbors=3)


def model(formula="z ~ wind", **options):
    data = table().assign(low=lambda t: t["cases"] < 1, cut=lambda t: t["cases"].clip(lower=1))
    return build("SpaceTimeModel", formula, data, **{"parts": PARTS} | options)


def with_errors(results):
    _ = results.bse  # A fit that has its errors stores them.
    return results


def block_fit():
    return model(parts=[*PARTS, Nugget()], solver=BLOCKS).fit()


CASES = {
    "poisson": lambda: with_errors(model("cases ~ wind", family="poisson").fit()),
    "laplace": lambda: quick(
        model("cases ~ wind", family="negative_binomial", approximation="laplace")
    ),
    "binomial": lambda: quick(model("cases ~ wind", family="binomial", trials="people")),
    "tweedie": lambda: quick(model("cases ~ offset(wind)", family="tweedie", exposure="people")),
    "gamma": lambda: quick(model("cut ~ wind", family="gamma", below_limit="low")),
    "student": lambda: quick(model(family="student_t")),
    "censored": lambda: quick(
        model("np.log(cut) ~ wind", parts=[*PARTS, Nugget()], below_limit="low")
    ),
    "dense": lambda: quick(model(parts=[Field(anisotropic=True), Nugget()], solver="dense")),
    "poisson_blocks": lambda: with_errors(
        quick(model("cases ~ wind", family="poisson", solver=BLOCKS))
    ),
    "blocks": lambda: with_errors(block_fit()),
    "blocks_bootstrap": lambda: block_fit().bootstrap(2, rng=1),
    "cross_validation": lambda: block_fit().cross_validate("site", 2, rng=1),
}


def opened(name):
    return pystem.load(FOLDER / f"{name}.pystem")


@pytest.mark.filterwarnings("ignore:.*converge")
@pytest.mark.parametrize("name", CASES)
def test_each_file_gives_the_numbers_that_were_recorded(name):
    found = figures(opened(name))
    for key, expected in json.loads((FOLDER / f"{name}.json").read_text()).items():
        # A family's numbers come from an iteration, and their errors from differences of those.
        tolerance = 2e-3 if key == "bse" else 1e-5
        np.testing.assert_allclose(found[key], expected, tolerance, 1e-7, err_msg=key)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("fit", [lambda: opened("blocks"), block_fit], ids=["stored", "again"])
def test_the_checkpoint_of_a_block_fit_resumes(fit, tmp_path):
    results, stored = fit(), opened("blocks_bootstrap")
    path = shutil.copy(FOLDER / "blocks.checkpoint", tmp_path)
    resumed = results.bootstrap(3, checkpoint=path)
    assert_identical(resumed.draws[:2], stored.draws)
    assert np.isfinite(resumed.draws.iloc[2]).all()
    assert np.isfinite(opened("blocks").krige(PLACES, bootstrap=stored)["mean_se"]).all()


def test_a_fit_of_the_command_remembers_how_its_files_are_read(tmp_path):
    path = shutil.copy(FOLDER / "command.pystem", tmp_path)
    later = table(later=True)[["station", "date", "z"]].fillna(-77)
    later.iloc[0, 2] = -77
    later.to_csv(tmp_path / "later.csv", index=False)
    assert main(["update", path, str(tmp_path / "later.csv")]) == 0
    expected = later["z"].mask(later["z"] == -77).to_numpy()
    np.testing.assert_allclose(pystem.load(path).model.endog[-3:].ravel(), expected)


def make():
    FOLDER.mkdir()
    for name, case in CASES.items():
        pystem.save(made := case(), FOLDER / f"{name}.pystem")
        (FOLDER / f"{name}.json").write_text(json.dumps(figures(made)) + "\n")
    block_fit().bootstrap(2, rng=1, checkpoint=FOLDER / "blocks.checkpoint")
    with contextlib.chdir(FOLDER):
        pd.DataFrame(table()).fillna({"z": -77}).to_csv("data.csv", index=False)
        line = "fit data.csv --model spacetime --formula z~1 --site station --time date --coords"
        main(f"{line} east north --missing -77 --save command.pystem".split())
        Path("data.csv").unlink()


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        make()
