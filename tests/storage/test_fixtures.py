"""Files of format version 1, which every release must open. Mend the code, never these files."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pystem
from pystem.errors import InputError
from pystem.io.archive import read_archive
from pystem.storage.forms import Supplied
from pystem.storage.values import TAGS, decode
from tests.storage.cases import ALL, assert_identical, build, cauchy, read_parts
from tests.storage.make_fixtures import FOLDER, figures
from tests.storage.test_values import COLUMNS, OPTIONS


def opened(name):
    return pystem.load(FOLDER / f"{name}.pystem", correlation=cauchy)


@pytest.mark.filterwarnings("error::pystem.errors.PystemWarning")
@pytest.mark.parametrize("name", sorted({*ALL, *(path.stem for path in FOLDER.glob("*.pystem"))}))
def test_each_file_gives_the_numbers_that_were_recorded(name):
    loaded, record = opened(name), json.loads((FOLDER / f"{name}.json").read_text())
    assert type(loaded) is getattr(pystem, record["class"])
    assert getattr(loaded, "param_names", None) == record["param_names"]
    found = figures(loaded)
    for key, expected in record["figures"].items():
        # Standard errors come from numerical derivatives.
        tolerance = 1e-4 if key == "bse" else 1e-7
        np.testing.assert_allclose(found[key], expected, tolerance, 1e-9, err_msg=key)


@pytest.mark.parametrize("name", ["stem_eof", "stem_fixed", "field"])
def test_a_stored_fit_takes_later_data(name):
    carried = {"stem_eof": "stem_appended", "stem_fixed": "stem_extended"}.get(name)
    later = pd.read_csv(FOLDER / "later.csv", parse_dates=["date"])
    expected = opened(carried or "field_extended").llf_obs[-3:]
    np.testing.assert_allclose(opened(name).extend(later).llf_obs, expected, 1e-7)


@pytest.mark.filterwarnings("ignore")
def test_a_stored_filter_goes_on():
    online = opened("online_poisson")
    online.run(pd.read_csv(FOLDER / "later.csv", parse_dates=["date"]))
    assert (online.nobs, online.estimate.time) == (23, pd.Timestamp("2020-01-23"))
    assert np.isfinite(online.estimate.params).all()


def test_a_stored_checkpoint_resumes_and_a_stored_bootstrap_serves_its_fit(tmp_path):
    results, stored = opened("stem"), opened("bootstrap")
    path = shutil.copy(FOLDER / "stem.checkpoint", tmp_path)
    resumed = results.bootstrap(4, checkpoint=path)
    assert_identical(resumed.draws[:3], stored.draws)
    seconds = read_archive(FOLDER / "stem.checkpoint", {"checkpoint": 1}).content["replicates"]
    assert resumed.replicates["seconds"][:3].tolist() == seconds["seconds"].tolist()
    assert np.isfinite(results.fill_gaps(bootstrap=stored)["mean_se"]).all()
    with pytest.raises(InputError, match="checkpoint=path"):
        pystem.load(path)


@pytest.mark.parametrize("start", [None, {"range": 60.0, "nugget_var": 1.0}])
def test_a_released_checkpoint_resumes_when_its_script_fits_again(start, tmp_path):
    """Another start stands for a later optimiser, which stops at a slightly different point."""
    results, stored = build().fit(start), opened("bootstrap")
    assert start is None or not np.allclose(results.params, stored.params, rtol=1e-5, atol=0)
    path = shutil.copy(FOLDER / "stem.checkpoint", tmp_path)
    resumed, afresh = results.bootstrap(4, rng=1, checkpoint=path), results.bootstrap(4, rng=1)
    assert_identical(resumed.draws[:3], stored.draws)
    assert_identical(resumed.draws[3:], afresh.draws[3:])
    # Each stream still gives its replicate the same data. Other streams move these by about 10.
    np.testing.assert_allclose(afresh.replicates["llf"][:3], stored.replicates["llf"], atol=0.1)


def test_each_type_of_value():
    stored = decode(read_archive(FOLDER / "values.archive", {"test": 1}).content, Supplied())
    for name, values in {"columns": COLUMNS, "options": OPTIONS}.items():
        for found, expected in zip(stored[name], values, strict=True):
            assert_identical(found, expected)


def test_every_type_is_in_a_file_and_in_the_specification():
    paths = [*FOLDER.parent.glob("*/*.pystem"), FOLDER / "values.archive"]
    text = "".join(json.dumps(read_parts(path)[0]) for path in paths)
    assert set(re.findall(r'"type": "(\w+)"', text)) == {*TAGS, "shared"}
    page = (Path(__file__).parents[2] / "docs/format.md").read_text(encoding="utf-8")
    first_cells = " ".join(re.findall(r"^\|([^|]*)\|", page, re.MULTILINE))
    assert set(TAGS) <= set(re.findall(r"`(\w+)`", first_cells))
