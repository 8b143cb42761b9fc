"""The command is never silent for long, unless it only waits or is told to be quiet."""

import time

import pytest

from fastkr.cli import console


@pytest.fixture
def heard(monkeypatch, capsys):
    monkeypatch.setattr(console, "_SILENT_SECONDS", 0.0)
    monkeypatch.setattr(console, "_REDRAW_SECONDS", 0.005)

    def listen(wanted, seconds=10):
        said, end = "", time.monotonic() + seconds
        while wanted not in said and time.monotonic() < end:
            time.sleep(0.005)
            said += capsys.readouterr().out
        return wanted in said

    return listen


def test_the_work_in_hand_is_named_while_nothing_else_is_said(heard):
    with (own := console.Console()).listening(quiet=False):
        own.doing("analysing")
        assert heard("analysing, 00:")
        own.progress("planning", 0.5)
        assert heard("planning [############............]  50%")
        own.doing(None)
        own.say("waiting")
        assert heard("waiting")
        assert not heard("\n", 0.1)


def test_quiet_is_quiet(heard):
    with (own := console.Console()).listening(quiet=True):
        own.progress("reconstructing", 1)
        assert not heard("\n", 0.1)
