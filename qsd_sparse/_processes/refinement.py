"""Asking one question of ever closer chains, until the answer has settled."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeAlias, TypeVar

from numpy.typing import ArrayLike

from .._base import (
    ModelError,
    NeverAbsorbedError,
    Progress,
    TooLargeError,
    collected_warnings,
    warn,
)
from .._base.types import Distribution, State
from .._chain import Chain

Answer = TypeVar("Answer")


class Unresolved(ModelError):
    """This stage has no state or no exit, which a later one may have."""


@dataclass(kw_only=True)
class Reading(Generic[Answer]):
    """One chain's answer, and what has to settle: ``values * exp(log_scale)`` and the law."""

    answer: Answer
    values: ArrayLike = 1.0
    log_scale: float = 0.0
    error: float = 0.0  # Of the whole answer, on this chain.
    noise: float = 0.0  # The error of `log_scale` on this chain.
    law: Distribution | None = None


Question: TypeAlias = Callable[[Chain], Reading[Answer]]


class Refinement(ABC):
    """A sequence of chains that approach a model, and the judge of how close they have come."""

    rtol: float
    chain_rtol: float  # For the work on one chain.
    start: State = None  # The model's own, if it has one.
    error = math.inf  # Relative, at the latest stage.
    log_scale = 0.0  # That of the readings, carried to the limit.

    @abstractmethod
    def chain(self) -> Chain:
        """The chain of the next stage."""

    @abstractmethod
    def skip(self) -> bool:
        """Pass over a stage with no way out. False if no later one is likely to have any."""

    @abstractmethod
    def judge(self, reading: Reading[Answer], question: Question[Answer]) -> bool:
        """Take in a stage's reading, and say whether to stop."""

    @abstractmethod
    def conclude(self, question: Question[Answer], complaints: list[str]) -> list[str]:
        """Finish the estimate, and give the warnings, among them the last stage's that matter."""


def settle(refinement: Refinement, question: Question[Answer], progress: Progress) -> Answer:
    """The answer of the last stage. The refinement is left holding its error."""
    latest, complaints = None, list[str]()
    while True:
        try:
            chain = refinement.chain()
            progress.report(f"{len(chain):,} states, error so far {refinement.error:.1e}")
            with collected_warnings() as messages:
                latest, complaints = question(chain), messages
        except (Unresolved, NeverAbsorbedError):
            if not refinement.skip():
                raise
            latest = None
        except TooLargeError:
            if latest is None:
                raise
            break
        else:
            if refinement.judge(latest, question):
                break
    for message in refinement.conclude(question, complaints):
        warn(message)
    return latest.answer
