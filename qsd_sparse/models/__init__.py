"""A gallery of models. Those with closed forms have them in `qsd_sparse.exact`."""

from ._discrete import (
    branching,
    branching_annihilation,
    contact_process,
    immigration_death,
    random_walk,
    seirs,
    sirs,
    sis,
    voter,
)

__all__ = [
    "branching",
    "branching_annihilation",
    "contact_process",
    "immigration_death",
    "random_walk",
    "seirs",
    "sirs",
    "sis",
    "voter",
]
