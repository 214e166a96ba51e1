"""Runs every benchmark in turn, each in a process of its own, and prints their tables. Options go to each."""

import subprocess
import sys
import time
from pathlib import Path

if __name__ == "__main__":
    if {"-h", "--help"} & set(sys.argv):
        sys.exit(f"{__doc__}\nusage: bench_all.py [--data FOLDER] [--device DEVICE] [--quick]")
    failed = []
    for script in sorted(set(Path(__file__).parent.glob("bench_*.py")) - {Path(__file__)}):
        print(f"\n## {script.stem}\n", flush=True)
        started = time.perf_counter()
        if subprocess.run([sys.executable, script, *sys.argv[1:]]).returncode:
            failed.append(script.name)
        print(f"\n{(time.perf_counter() - started) / 60:.0f} minutes", flush=True)
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
