"""The papers' cases, and exact answers for them and for models of our own."""

import csv
import tomllib

import numpy as np

from betawatch import Model
from tests.rig import ROOT

CASES = ROOT / "tests/cases"


def case(name, **analysis):
    (table,) = tomllib.loads((CASES / f"{name}.toml").read_text())["assets"].values()
    return Model(**table, analysis=analysis)


def case_readings(name, count=None):
    with (CASES / f"{name}.csv").open() as file:
        rows = list(csv.DictReader(file))[:count]
    return {key: np.array([float(row[key] or "nan") for row in rows]) for key in rows[0]}


def figures(mean, q75, q90):
    return {"mean": mean, "q75": q75, "q90": q90}


def normal(mean=0.0, std=1.0):
    return {"distribution": "normal", "mean": mean, "std": std}


def standard(count):
    return {f"x{i}": normal() for i in range(count)}
