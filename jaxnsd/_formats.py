"""What `pickle` saves of our results.

Format 1 is pickle's default: it names each class by its module, and has no number. A module that it
names and that has moved since is in `_MOVED`. From format 2 on, each object is saved as a call of
`restore`, with a name from `_CLASSES`, the format and its fields, so that classes can move freely.
To change a class's fields, raise `FORMAT`, and let `restore` convert the older ones.
"""

import copyreg
import functools
import sys
import types
from typing import Any

import jax

from jaxnsd._abs_normal import AbsNormalForm, Layout, Stored
from jaxnsd._clarke import ClarkeReport, Site
from jaxnsd._interval import Interval
from jaxnsd._jacobians import SparseInterval
from jaxnsd._linear import Affine, LinearBounds
from jaxnsd._search import (
    Best,
    Checkpoint,
    Identity,
    MinimumResult,
    MinimumState,
    RootsResult,
    RootState,
    Stats,
    VerifyResult,
    VerifyState,
)
from jaxnsd._slope import Slope
from jaxnsd._solve import RESULTS, Solution

FORMAT = 3

_CLASSES: dict[str, type] = {
    "AbsNormalForm": AbsNormalForm,
    "AbsNormalForm.Layout": Layout,
    "AbsNormalForm.Stored": Stored,
    "ClarkeReport": ClarkeReport,
    "ClarkeReport.Site": Site,
    "Interval": Interval,
    "LinearBounds": LinearBounds,
    "LinearBounds.Affine": Affine,
    "MinimumResult": MinimumResult,
    "MinimumResult.Best": Best,
    "MinimumResult.State": MinimumState,
    "RootsResult": RootsResult,
    "RootsResult.State": RootState,
    "Search.Checkpoint": Checkpoint,
    "Search.Identity": Identity,
    "Search.Stats": Stats,
    "Slope": Slope,
    "Solution": Solution,
    "SparseInterval": SparseInterval,
    "VerifyResult": VerifyResult,
    "VerifyResult.State": VerifyState,
}


# For each module that format 1 names, the classes that have since left it.
_MOVED: dict[str, tuple[type, ...]] = {
    "jaxnsd._clarke.audit": (Site,),
    "jaxnsd._clarke.report": (ClarkeReport,),
    "jaxnsd._interval.sparse": (),
    "jaxnsd._interval.sparse.type": (SparseInterval,),
    "jaxnsd._solve.equations": (),
    "jaxnsd._solve.equations.solution": (RESULTS, Solution),
}


def restore(name: str, version: int, *contents: Any) -> Any:
    """The object that was saved. Files name this function, so it can never move."""
    if version > FORMAT:
        raise ValueError(
            f"This `{name}` was saved in format {version}, by a newer jaxnsd. This one opens the "
            f"formats up to {FORMAT}: upgrade jaxnsd."
        )
    cls, [fields] = _CLASSES[name], contents
    if cls is Solution:
        result = jax.tree.structure(RESULTS.successful).unflatten(fields["result"])
        fields = {**fields, "result": result}
    if cls is MinimumResult and version < 3:
        fields = {**fields, "feasible": None}
    if issubclass(cls, tuple):
        return cls(**fields)
    value = object.__new__(cls)
    vars(value).update(fields)
    return value


def _reduce(name: str, value: Any) -> tuple[Any, ...]:
    fields = value._asdict() if isinstance(value, tuple) else dict(vars(value))  # pyright: ignore[reportAttributeAccessIssue]
    if isinstance(value, Solution):  # The status would name its class.
        fields["result"] = jax.tree.leaves(value.result)
    return restore, (name, FORMAT, fields)


for _name, _classes in _MOVED.items():
    _module = sys.modules.setdefault(_name, types.ModuleType(_name))
    vars(_module).update({cls.__name__: cls for cls in _classes})

for _name, _class in _CLASSES.items():
    copyreg.pickle(_class, functools.partial(_reduce, _name))
