"""The memory guard knows the process's real limits."""

import json
import re
import subprocess
import sys

import pytest

from pystem._memory import cgroup_limits


@pytest.mark.parametrize(
    ("membership", "root", "kind", "files", "expected"),
    [
        ("0::/a/b", "/", "cgroup2", {"a/b/memory.max": "max", "a/memory.max": 7}, [7]),
        ("0::/", "/", "cgroup2", {"memory.max": 5, "other/memory.max": 1}, [5]),
        (
            "5:cpu:/x\n4:memory,hugetlb:/docker/1/job\n0::/",
            "/docker/1",
            "cgroup",
            {"job/memory.limit_in_bytes": 9, "memory.limit_in_bytes": 3},
            [9, 3],
        ),
    ],
)
def test_control_groups_of_both_versions(tmp_path, membership, root, kind, files, expected):
    assert list(cgroup_limits(tmp_path)) == []
    (tmp_path / "cgroup").write_text(f"{membership}\n")
    (tmp_path / "mountinfo").write_text(
        "25 1 8:1 / / rw - ext4 /dev/sda1 rw\n"
        f"40 36 0:36 {root} {tmp_path}/groups rw shared:9 - {kind} cgroup rw\n"
    )
    for name, limit in files.items():
        (path := tmp_path / "groups" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{limit}\n")
    assert list(cgroup_limits(tmp_path)) == expected


# Each problem needs far more than the 200 MB that are left, and its data take a few megabytes.
UNDER_A_LIMIT = """
import json, resource, sys
import numpy as np, psutil, pystem

rng = np.random.default_rng(0)
def data(times, sites, missing=0):
    gaps = np.where(rng.random((times, sites)) < missing, np.nan, 0)
    endog = rng.poisson(3, (times, sites)) + gaps
    return {"endog": endog, "coords": rng.random((sites, 2))}
wide, long, gappy = data(4, 20_000), data(1500, 300), data(1500, 300, 0.5)
small, points = pystem.StemModel(**data(60, 10)).fit(), rng.random((500_000, 2))
state = pystem.NonlinearModel(
    transition=1, state_cov=1, obs_cov=1, initial_mean=np.zeros(100_000), initial_cov=1
)
problems = {
    "stem": lambda: pystem.StemModel(**wide),
    "field": lambda: pystem.FieldModel(**wide),
    "field with gaps": lambda: pystem.FieldModel(**gappy),
    "field of counts": lambda: pystem.FieldModel(**long, family="poisson"),
    "spacetime": lambda: pystem.SpaceTimeModel(**wide, solver="kalman").fit(),
    "spacetime, dense": lambda: pystem.SpaceTimeModel(**long, solver="dense").fit(),
    "dstm": lambda: pystem.DSTM(**wide),
    "neighborhood": lambda: pystem.NeighborhoodModel(**wide, mask=pystem.Neighborhood(nearest=2)),
    "online": lambda: pystem.OnlineFilter(wide["coords"], nugget_var=1),
    "extended": lambda: pystem.ExtendedKalmanFilter(state),
    "ensemble": lambda: pystem.EnsembleKalmanFilter(state, 1000),
    "particle": lambda: pystem.ParticleFilter(state, 1000),
    "krige": lambda: small.krige(points),
    "simulate": lambda: small.simulate_conditional(points[:100_000], draws=100),
}
limit = getattr(resource, sys.argv[1])
used = getattr(psutil.Process().memory_info(), sys.argv[2])
resource.setrlimit(limit, (used + 200 * 2**20, resource.getrlimit(limit)[1]))
outcomes = dict.fromkeys(problems, "It was not refused.")
for name, problem in problems.items():
    try:
        problem()
    except Exception as error:
        outcomes[name] = f"{type(error).__name__}: {error}"
print(json.dumps(outcomes))
"""


@pytest.mark.parametrize("limit", [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_under_ulimit_each_model_refuses_before_its_first_large_array(limit):
    printed = subprocess.check_output([sys.executable, "-c", UNDER_A_LIMIT, *limit], timeout=120)
    # The limit is 200 MB above the use at the start, and a little may have been freed since.
    refusal = r"TooLargeError: .* needs about [\d,.]+ [MG]B of memory, and (1?\d|20)\d MB is avail"
    assert {k: said for k, said in json.loads(printed).items() if not re.match(refusal, said)} == {}
