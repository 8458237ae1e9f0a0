"""Recognising a computation again, also in another process."""

import hashlib
import re
from typing import Any

import jax
import jax.numpy as jnp

from jaxnsd._program.cache import _program_key, _value_key
from jaxnsd._program.ir import Program


def digest(program: Program, values: Any) -> str:
    """A short name for what `program` computes, and for a pytree of concrete arrays."""
    is_key = lambda x: jnp.issubdtype(getattr(x, "dtype", float), jax.dtypes.prng_key)
    arrays = [jax.random.key_data(x) if is_key(x) else x for x in jax.tree.leaves(values)]
    text = re.sub(r" at 0x[0-9a-fA-F]+", "", repr((_program_key(program), _value_key(arrays))))
    return hashlib.blake2b(text.encode(), digest_size=16).hexdigest()
