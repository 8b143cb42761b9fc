"""Ctrl-C at the very start, and standard streams that cannot be written."""

import os

import numpy as np
import pytest
from processes import python
from scan_support import SmallScan, write_exchange

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals and /dev")


@pytest.mark.parametrize("module", ["numpy", "fastkr.cli.reconstruct"])
def test_ctrl_c_during_the_imports_gives_one_line(module):
    script = f"""if True:
        import runpy, signal, sys
        class Interrupter:
            def find_spec(self, name, *_):
                if name == {module!r}:
                    signal.raise_signal(signal.SIGINT)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.meta_path.insert(0, Interrupter())
        runpy.run_module("fastkr", run_name="__main__")"""
    ended = python("-c", script, "reconstruct", "absent.h5", "-o", "v.npy")
    assert (ended.returncode, ended.stderr) == (130, "fastkr: error: interrupted\n")


LOSSES = {
    "no reader": "read, write = os.pipe(); os.close(read); os.dup2(write, 1)",
    "none at all": "sys.stdout = sys.stderr = None",
    "full": "os.dup2(os.open('/dev/full', os.O_WRONLY), 1)",
}


@pytest.mark.parametrize("loss", LOSSES)
def test_the_volume_is_finished_without_standard_output(loss, tmp_path):
    if loss == "full" and not os.path.exists("/dev/full"):
        pytest.skip("needs /dev/full")
    scan, output = write_exchange(tmp_path / "a.h5", SmallScan()), tmp_path / "v.npy"
    script = f"import os, sys; from fastkr.cli import main; {LOSSES[loss]}; sys.exit(main())"
    ended = python("-c", script, "reconstruct", scan, "-o", output, PYTHONUNBUFFERED="")
    said = "fastkr: warning: standard output is lost: No space left on device\n"
    assert (ended.returncode, ended.stderr) == (0, said * (loss == "full"))
    assert np.load(output).shape == (5, 40, 40)
