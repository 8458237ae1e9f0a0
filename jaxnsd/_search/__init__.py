"""Verified searches of a box: all roots, the global minimum, and counterexamples to a property.

Each keeps a list of boxes that together hold every solution. A round takes some, removes the
parts that provably hold none, and cuts in two what is still undecided. So the list is a valid
answer whenever the search stops. Heuristics choose what to try and where to cut, but only interval
arithmetic removes a point.

The host keeps the boxes in NumPy arrays, and sends them through steps in batches. A box is
a flat real vector, whatever the user's pytree, and its sides are its elements. An array of boxes
has the shape `(2, n, count)`, lower and then upper endpoints. Every array has the axis of boxes
last, where it vectorises best. `domain` is the whole search box.

- `roots/`, `minimum/` and `property/` are the searches. `loop` drives each, round by round.
- `problem` and `options` read the user's arguments, and `results` are what comes back. `checkpoint`
  and `digest` let a result be resumed.
- On the host, `boxes` and `clusters` work on arrays of boxes, and `batches` sends them to the
  device.
- On the device, `model` encloses the user's functions, by `listing`, `player`, `sweeps` and
  `layers` if they are written in scalars. `steps` fetch that, `shaving` contracts boxes, `smear`
  scores their sides for cutting, and `linear` is their linear algebra.
- `relaxation` gives linear cuts, to which `polytope` narrows boxes, with `simplex` to guess and
  `errors` to prove. `gates` say when such a test pays.
- `tails` bounds an unbounded box, by `growth`.
"""

from jaxnsd._search.checkpoint import Checkpoint, Identity
from jaxnsd._search.loop import Stats
from jaxnsd._search.minimum.api import find_minimum
from jaxnsd._search.minimum.state import Best, MinimumState
from jaxnsd._search.property.api import verify
from jaxnsd._search.property.search import VerifyState
from jaxnsd._search.results import MinimumResult, RootsResult, VerifyResult
from jaxnsd._search.roots.api import find_roots
from jaxnsd._search.roots.search import RootState

__all__ = [
    "Best",
    "Checkpoint",
    "Identity",
    "MinimumResult",
    "MinimumState",
    "RootState",
    "RootsResult",
    "Stats",
    "VerifyResult",
    "VerifyState",
    "find_minimum",
    "find_roots",
    "verify",
]
