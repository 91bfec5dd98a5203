"""Compare pystem with R, print the largest relative differences, and fail on a mismatch."""

import argparse
import sys
import warnings
from pathlib import Path

from pystem.compat import _r_session as r_session
from pystem.errors import PystemWarning
from validation import cases, live, stem
from validation.random_cases import random_case
from validation.report import Difference, markdown, table


def main(argv=None):
    """Run the comparison; the result is the exit status."""
    options = _parser().parse_args(argv)
    obstacle = "--recorded was given" if options.recorded else r_session.why_unavailable("Stem 1")
    if options.record:
        if obstacle:
            sys.exit(f"--record needs R Stem, but {obstacle}.")
        _record(options.record)
        return 0

    differences = _against_stem(obstacle)
    if not obstacle and options.random:
        differences += _on_random_cases(options.random)
    if not options.recorded:
        differences += _against_other_packages()
    mismatches = [each for each in differences if not each.ok]
    for each in mismatches:
        print(f"MISMATCH in {each.case}, {each.quantity}: {each.size:.1e} > {each.tolerance:.0e}")
    print(f"{len(differences) - len(mismatches)} of {len(differences)} comparisons agree with R.")
    return 1 if mismatches else 0


def _parser():
    parser = argparse.ArgumentParser(prog="python -m validation", description=__doc__)
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--recorded", action="store_true", help="use the recorded results, not R")
    mode.add_argument(
        "--record",
        nargs="?",
        const=cases.RECORDED,
        type=Path,
        metavar="DIR",
        help="record the project's cases again from R Stem; with DIR, all the cases, into DIR",
    )
    parser.add_argument(
        "--random", type=int, default=20, metavar="N", help="random cases for live R Stem (20)"
    )
    return parser


def _all_cases():
    found = cases.read_cases(cases.RECORDED)
    if (shared := cases.shared_folder()) is None:
        print("PYSTEM_SHARED is not set, so the Piemonte cases are left out.\n")
        return found
    if not (reference := cases.read_cases(shared / "reference")):
        sys.exit(f"PYSTEM_SHARED is set, but {shared / 'reference'} holds no cases.")
    return found | reference


def _record(folder):
    is_ours = folder.resolve() == cases.RECORDED.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    for name, case in (cases.read_cases(folder) if is_ours else _all_cases()).items():
        cases.write_case(stem.run_in_r(case), folder / f"{name}.json")
        print(f"Recorded {folder / name}.json")


def _against_stem(obstacle):
    found = _all_cases()
    if obstacle:
        print(f"Against the recorded results of R Stem ({obstacle}):\n")
    else:
        print("Against live R Stem {Stem} on R {R}:\n".format(**r_session.versions("Stem")))
        found = {name: stem.run_in_r(case) for name, case in found.items()}
    differences = [each for name, case in found.items() for each in stem.compare(name, case)]
    print(table(differences), end="\n\n")
    return differences


def _on_random_cases(count):
    differences, failures = [], []
    for seed in range(count):
        try:
            differences += stem.compare(f"random {seed}", stem.run_in_r(random_case(seed)))
        except r_session.RError:
            failures.append(seed)
            with warnings.catch_warnings(action="ignore", category=PystemWarning):
                stem.fit_in_python(random_case(seed))
    label, worst = f"{count - len(failures)} random cases", {}
    for each in differences:
        worst[each.quantity] = max(each.size, worst.get(each.quantity, 0.0))
    print(table([Difference(label, *item) for item in worst.items()]), end="\n\n")
    if failures:
        print(f"R stops with an error on random case(s) {failures}; pystem fits them.\n")
    return differences


def _against_other_packages():
    differences = []
    for name, module in live.checks().items():
        if obstacle := r_session.why_unavailable(*module.PACKAGES):
            print(f"Skipped the live check {name}: {obstacle}.")
        else:
            differences += module.check()
    if differences:
        rows = [[d.case, d.quantity, f"{d.size:.0e}", f"{d.tolerance:.0e}"] for d in differences]
        print("Against other R packages, live:\n")
        print(markdown(["Check", "Against", "Difference", "Tolerance"], rows), end="\n\n")
    return differences


if __name__ == "__main__":
    sys.exit(main())
