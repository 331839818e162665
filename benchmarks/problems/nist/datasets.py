"""Read one of NIST's `.dat` files."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Dataset(NamedTuple):
    starts: np.ndarray
    parameters: np.ndarray
    standard_errors: np.ndarray
    response: np.ndarray
    predictors: np.ndarray


def read(path: Path) -> Dataset:
    text = path.read_text()
    columns = np.loadtxt(re.findall(r"^\s*b\d+\s*=(.*)$", text, re.MULTILINE)).T
    # An earlier line that starts with "Data:" only describes the variables.
    observations = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
    response = np.log(observations[0]) if "log[y]" in text else observations[0]
    return Dataset(columns[:2], columns[2], columns[3], response, observations[1:])
