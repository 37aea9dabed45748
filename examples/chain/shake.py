"""Prints simulated shaking tests as CSV, one data set a row."""

import csv
import json
import sys

import numpy as np
from chain import accelerations


def shaking_tests():
    random = np.random.RandomState(4)
    springs = 1 + 0.05 * random.standard_normal((50, 3, 1))
    shakes = random.standard_normal((50, 1000))
    noises = 0.02 * random.standard_normal((50, 3000))
    for k, shaking, noise in zip(springs, shakes, noises, strict=True):
        data = accelerations(*k, shaking)[0] + noise
        yield {"data": data.round(6).tolist(), "inputs": {"shaking": shaking.round(6).tolist()}}


if __name__ == "__main__":
    rows = ([f"test-{n}", json.dumps(each)] for n, each in enumerate(shaking_tests(), start=1))
    csv.writer(sys.stdout, lineterminator="\n").writerows([["id", "test"], *rows])
