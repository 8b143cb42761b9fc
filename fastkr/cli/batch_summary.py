"""A batch's summary.csv and index.html, with the scans that stand out flagged."""

import csv
import io
import os
import re
from collections import Counter
from collections.abc import Sequence
from html import escape
from pathlib import Path

import numpy as np

from fastkr.cli import page
from fastkr.cli.batch_scans import Outcome

_COLUMNS = (
    "scan status output views rows columns center noise corrections stands_out warnings error path"
)
_MARK = "<!-- fastkr's index of a batch -->"
_FEWEST_ALIKE = 4  # scans that show what is usual
_DEVIATIONS, _RARE = 5.0, 0.25
# The least difference from the usual scan that is worth a look: in columns, or as a share.
_LEAST_CENTER, _LEAST_SHARE = 1.0, 0.25


def _apart(values: Sequence[float], least: float, share: float) -> tuple[np.ndarray, float]:
    """Which values lie far from the others, and their median."""
    known = np.array(values)[np.isfinite(values)]
    if len(known) < _FEWEST_ALIKE:
        return np.zeros(len(values), bool), np.nan
    usual = float(np.median(known))
    spread = 1.4826 * float(np.median(np.abs(known - usual)))
    return np.abs(np.subtract(values, usual)) > max(
        _DEVIATIONS * spread, least, share * abs(usual)
    ), usual


def standing_out(outcomes: Sequence[Outcome]) -> list[list[str]]:
    """For each scan, how it differs from most of the others."""
    reasons: list[list[str]] = [[] for _ in outcomes]
    measures = {
        "centre": ([own.center for own in outcomes], _LEAST_CENTER, 0.0),
        "noise": ([own.noise for own in outcomes], 0.0, _LEAST_SHARE),
        "mean value": ([own.level for own in outcomes], 0.0, _LEAST_SHARE),
        "views": (
            [own.shape[0] if own.done else np.nan for own in outcomes],
            0.0,
            _LEAST_SHARE / 5,
        ),
    }
    for name, (values, *least) in measures.items():
        apart, usual = _apart(values, *least)
        for index in np.flatnonzero(apart):
            reasons[index].append(f"{name} {values[index]:.4g}, where {usual:.4g} is usual")
    done = [own for own in outcomes if own.done]
    counts = Counter(name for own in done for name in own.corrections)
    for outcome, own in zip(outcomes, reasons, strict=True):
        if outcome.done and len(done) >= _FEWEST_ALIKE:
            rare = [name for name in outcome.corrections if counts[name] <= _RARE * len(done)]
            own += [f"corrected for {name}, unlike most" for name in rare]
    return reasons


def _as_text(cell: str) -> str:
    """A spreadsheet would run what starts as a formula, and change what reads as a number."""
    return "'" + cell if re.match(r"\s*[=+\-@]|[\t\r]|[\d\s.,:/eE+-]+$", cell) else cell


def _status(outcome: Outcome) -> str:
    return "failed" if outcome.error else "done"


class Summary:
    """Making one checks that its two files would replace none of the user's."""

    def __init__(self, folder: Path) -> None:
        self.table, self.page = folder / "summary.csv", folder / "index.html"
        for path, mark in ((self.table, ",".join(_COLUMNS.split())), (self.page, _MARK)):
            if os.path.lexists(path) and not (
                path.is_file() and mark.encode() in path.read_bytes()
            ):
                raise FileExistsError(
                    f"{path} is not a batch's own, and is never replaced: "
                    "move it away, or choose another folder"
                )

    def write(self, outcomes: Sequence[Outcome]) -> None:
        """Each file is replaced whole, so it can be read while the batch goes on."""
        flagged = list(zip(outcomes, standing_out(outcomes), strict=True))
        for path, data in ((self.table, _table(flagged)), (self.page, _index(flagged))):
            (draft := path.with_name(f".{path.name}.new")).write_bytes(data)
            draft.replace(path)


def _table(flagged: Sequence[tuple[Outcome, list[str]]]) -> bytes:
    writer = csv.writer(text := io.StringIO())
    writer.writerow(_COLUMNS.split())
    for own, reasons in flagged:
        names = own.name, _status(own), own.output * own.done
        numbers = ("" if np.isnan(value) else f"{value:.6g}" for value in (own.center, own.noise))
        notes = *map("; ".join, (own.corrections, reasons, own.warnings)), own.error, own.scan
        writer.writerow(
            [
                *map(_as_text, names),
                *(list(map(str, own.shape)) or [""] * 3),
                *numbers,
                *map(_as_text, notes),
            ]
        )
    # Excel takes a file for UTF-8 only by its byte order mark.
    return text.getvalue().encode(
        "ascii" if text.getvalue().isascii() else "utf-8-sig", "backslashreplace"
    )


def _card(own: Outcome, reasons: list[str]) -> str:
    alarms = [
        *([f"Failed: {own.error}"] if own.error else []),
        *(f"Stands out: {why}" for why in reasons),
        *own.warnings,
    ]
    parts = [f"<h3>{escape(own.name)}</h3>"]
    if own.done:
        source = f"data:image/png;base64,{escape(own.picture)}"
        facts = {
            "volume": own.output,
            "centre": f"{own.center:.2f}",
            "corrections": ", ".join(own.corrections) or "none",
        }
        parts += [f'<img alt="The middle slice" src="{source}">', page.table(facts)]
    parts += [page.listed(alarms, alarming=True)] * bool(alarms)
    parts += [page.folded("What the run said", "\n".join(own.lines))] * bool(own.lines)
    return f"<div>{''.join(parts)}</div>"


def _index(flagged: Sequence[tuple[Outcome, list[str]]]) -> bytes:
    groups: dict[str, list[str]] = {"Failed": [], "Worth a look": [], "Ordinary": []}
    for own, reasons in flagged:
        group = "Failed" if own.error else "Worth a look" if reasons or own.warnings else "Ordinary"
        groups[group].append(_card(own, reasons))
    sections = {
        f"{name} ({len(cards)})": page.figures(cards) for name, cards in groups.items() if cards
    }
    return page.page(f"fastkr: a batch of {len(flagged)} scans", sections) + _MARK.encode()
