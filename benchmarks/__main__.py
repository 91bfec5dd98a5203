"""Run every benchmark, each in a process of its own so that none inherits memory or threads."""

import subprocess
import sys
from pathlib import Path

from benchmarks.timing import hardware

SUPPORT = {"__init__", "__main__", "networks", "plain", "timing"}

print(hardware(), flush=True)
for name in sorted({path.stem for path in Path(__file__).parent.glob("*.py")} - SUPPORT):
    print(f"\n## {name}\n", flush=True)
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
