"""The whole command, less its imports: python -m pytest benchmarks/volume/test_command.py"""

import pytest

from benchmarks.volume.whole_command import error, write_scan
from fastkr.cli import main


@pytest.mark.parametrize("name", ["clean", "spotted"])
def test_command(benchmark, name, tmp_path):
    specimen, given = write_scan(tmp_path / "scan", name, (180, 32, 256))
    words = ["reconstruct", *given, "-o", str(tmp_path / "v.npy"), "--overwrite", "--quiet"]
    assert benchmark.pedantic(main, (words,), rounds=3, warmup_rounds=1) == 0
    assert error(tmp_path / "v.npy", specimen) < 0.3  # an image of zeros has 1
