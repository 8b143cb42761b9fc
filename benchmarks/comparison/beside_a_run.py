"""The time of `fastkr compare` over that of `fastkr reconstruct`, each as a whole command.

python -m benchmarks.comparison.beside_a_run SCAN [the flags that it needs]
"""

import subprocess
import sys
import tempfile
from functools import partial

from benchmarks.support.timing import best_times, print_table


def main():
    with tempfile.TemporaryDirectory() as folder:
        calls = {
            name: partial(
                subprocess.check_output,
                [sys.executable, "-m", "fastkr", name, *sys.argv[1:], "--overwrite", "-o", output],
            )
            for name, output in (("reconstruct", f"{folder}/a.npy"), ("compare", f"{folder}/a.png"))
        }
        times = best_times(calls, 60)
    print_table("Seconds", [{**times, "ratio": times["compare"] / times["reconstruct"]}])


if __name__ == "__main__":
    main()
