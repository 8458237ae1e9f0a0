"""A reader for the IEEE 1788 test vectors of ITF1788, which are not part of this repository.

Set ITF1788_DIR to a folder with the `libieeep1788_*.itl` files.
"""

import collections
import functools
import os
import pathlib
import re

import numpy as np
import pytest

from jaxnsd import Interval
from jaxnsd._interval.arithmetic.basic import select
from jaxnsd._interval.type import empty


def _number(text):
    return float.fromhex(text) if "x" in text.lower() else float(text)


def _operands(text):
    """Intervals as (lo, hi, decoration), with NaN for the empty one, and integers."""
    found = []
    for inside, decoration, integer in re.findall(r"\[(.*?)\](?:_(\w+))?|(-?\d+)", text):
        if integer:
            found.append(int(integer))
            continue
        ends = {"empty": "nan,nan", "entire": "-inf,inf"}.get(inside.strip(), inside).split(",")
        found.append((_number(ends[0]), _number(ends[-1]), decoration))
    return found


@functools.cache
def _read(folder):
    cases = collections.defaultdict(list)
    for path in sorted(pathlib.Path(folder).glob("*.itl")):
        for name, left, right in re.findall(r"^\s*(\w+) (\[.*)=(.*);", path.read_text(), re.M):
            if "nai" not in left:
                cases[name].append((_operands(left), _operands(right)))
    return cases


def vectors(name):
    """The (arguments, results) of an operation."""
    if not os.environ.get("ITF1788_DIR"):
        pytest.skip("ITF1788_DIR is not set")
    cases = _read(os.environ["ITF1788_DIR"])[name]
    assert cases
    return cases


def ends(column):
    return np.array([item[:2] for item in column]).T


def as_interval(column):
    lo, hi = ends(column)
    is_empty = np.isnan(lo)
    box = Interval(np.where(is_empty, 0, lo), np.where(is_empty, 0, hi))
    return select(is_empty, empty(box.shape, box.dtype), box)


def judge(result, column):
    """Where the result holds the expected interval, and where it also equals it to 1e-12."""
    (lo, hi), ours = ends(column), np.array([result.lo, result.hi])
    assert (np.isnan(ours[0]) == np.isnan(ours[1])).all()
    sound = np.isnan(lo) | (ours[0] <= lo) & (hi <= ours[1])
    tight = np.isclose(ours, [lo, hi], rtol=1e-12, atol=1e-300, equal_nan=True).all(axis=0)
    return sound, tight
