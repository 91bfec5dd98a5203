"""Programs written for release 1 give what they gave. Select a model with `-k stem`."""

import numpy as np
import pandas as pd
import pytest

from tests.released.programs import PROGRAMS
from tests.released.records import FOLDER, describe, differences, record, replay


@pytest.mark.parametrize("name", PROGRAMS)
def test_program(name):
    if faults := replay(name):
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
