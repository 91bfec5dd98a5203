"""Programs written for a release give what they gave. Select a model with `-k stem`."""

import numpy as np
import pandas as pd
import pytest

from tests.released.inputs import namespace
from tests.released.programs import MODELS
from tests.released.records import FOLDER, PROGRAMS, describe, differences, record, replay

# In release 1 a fold of these stopped at a lesser peak, whose log-likelihood is the first figure.
LESSER_PEAKS = {"stem": (-172.825, -172.222), "dstm": (-162.998, -162.850)}
CORRECTED = tuple(
    f"{name}-refits: `scored.predictions.head(30), scored.scores, scored.by_site`"
    for name in LESSER_PEAKS
)
# Release 1 gave a ratio of sums of squares, which is no ratio of variances where a site has gaps.
# tests/models/test_hypotheses.py holds the right ratio, and the p-values, which have not changed.
CORRECTED += tuple(
    f"{name}: `r.test_normality(None), r.test_heteroskedasticity(None), "
    "r.test_serial_correlation(None, lags=3)`[item 1] differs"
    for name in PROGRAMS
    if name.endswith("-methods")
)
# After `extend`, release 1's likelihood of counts took the field's prior mean for 0, and so was not
# the sum of its own `llf_obs`. tests/models/field/test_counts.py holds the right value.
CORRECTED += (
    "field_poisson-methods: `r.extend(later).llf, r.extend(later).fittedvalues, "
    "r.extend(later).smoothed_signal_se`[item 0] differs",
)


@pytest.mark.parametrize("name", LESSER_PEAKS)
def test_the_corrected_fold_has_the_higher_peak(name):
    names = namespace()
    exec(MODELS[name], names)
    folds = names["model"].fit().cross_validate("cell", 2, rng=1).by_fold
    assert folds["llf"].iloc[1] == pytest.approx(LESSER_PEAKS[name][1], abs=0.002)


@pytest.mark.parametrize("name", PROGRAMS)
def test_program(name):
    if faults := [fault for fault in replay(name) if not fault.startswith(CORRECTED)]:
        pytest.fail("\n".join(faults), pytrace=False)


def test_every_record_has_its_program():
    assert {path.name.removesuffix(".json.gz") for path in FOLDER.iterdir()} == set(PROGRAMS)


def test_a_record_is_never_overwritten():
    with pytest.raises(FileExistsError):
        record("defaults")


def test_a_change_is_noticed():
    table = pd.DataFrame({"mean": [1.0, 2.0]}, index=["a", "b"])
    for changed, tolerance in [
        (table + 1e-5, "exact"),
        (table.where(table > 1), "rough"),
        (table.set_axis(["a", "c"]), "shape"),
        (table.assign(more=1), "shape"),
        (table.rename(columns={"mean": "mu"}), "shape"),
        (np.array(table), "shape"),
    ]:
        assert list(differences(describe(changed), describe(table), tolerance))
    assert not list(differences(describe(table + 1e-9), describe(table), "exact"))
    assert not list(differences(describe(-9.0), describe(-10.0), "maximum"))
    assert list(differences(describe(-10.02), describe(-10.0), "maximum"))
