"""Python in a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

import fastkr


def python(*arguments, **environment):
    """Run it to its end, on the fastkr that is being tested.

    Started in a clone, it would import the clone's copy, and compile Numba's loops again for that.
    """
    return subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=Path(fastkr.__file__).parent.parent,
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
        timeout=300,
    )


def printed_by(script, *arguments, **environment):
    done = python("-c", script, *arguments, **environment)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()
