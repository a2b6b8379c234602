"""Closed forms from the method paper, named like the models in `qsd_sparse.models`.

Those of the discrete models are for the chain without a cut-off, which can differ from the
truncated one even where its last state holds next to nothing.
"""

from ._discrete import DiscreteLaw, branching, immigration_death, random_walk

__all__ = ["DiscreteLaw", "branching", "immigration_death", "random_walk"]
