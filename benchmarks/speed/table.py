"""The table's rows, the way its figures are written, and its place in the manual."""

import math
import re
from typing import NamedTuple

from tests.rig import ROOT


class Row(NamedTuple):
    what: str
    own: str
    other: str = ""
    ratio: str = ""
    aim: str = ""

    def __str__(self) -> str:
        return f"| {' | '.join(self)} |"


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def power_of_ten(count: int) -> str:
    return "10" + "⁰¹²³⁴⁵⁶⁷⁸⁹"[round(math.log10(count))]


def times_as_long(what: str, own: float, other: float, aim: str = "") -> Row:
    return Row(what, duration(own), duration(other), f"{own / other:.2f} times as long", aim)


def write(rows: list[Row]) -> None:
    heading = "| What | betawatch | The other | Ratio | Aim |\n|---|---|---|---|---|\n"
    new = heading + "".join(f"{row}\n" for row in rows)
    page = ROOT / "docs/performance.md"
    old = re.compile(r"^\| What \| betawatch.*?\n(?=\n)", re.MULTILINE | re.DOTALL)
    page.write_text(old.sub(lambda _: new, page.read_text("utf-8")), "utf-8")
