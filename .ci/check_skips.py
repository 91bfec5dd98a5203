"""Fail if pytest's JUnit report shows a skipped test.

CI has R, the shared data and every extra, so a skip means that one of them is broken. The exception
is R Stem, which Debian does not package.
"""

import sys
from xml.etree import ElementTree

# Only one version of Stem can be installed, so the comparison with the other is always skipped.
ALLOWED_REASONS = ("the R package Stem is not installed", "the installed Stem is version")


def main(report: str) -> int:
    skips = [
        f"{case.get('classname')}::{case.get('name')}: {skip.get('message')}"
        for case in ElementTree.parse(report).iter("testcase")
        for skip in case.iter("skipped")
        if skip.get("type") != "pytest.xfail"
        and not skip.get("message", "").startswith(ALLOWED_REASONS)
    ]
    for skip in skips:
        print(f"Must not be skipped in CI: {skip}", file=sys.stderr)
    return 1 if skips else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
