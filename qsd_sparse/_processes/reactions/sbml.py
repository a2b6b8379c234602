"""From an SBML model to reactions on counts.

A species' symbol stands for its amount or its concentration, and a kinetic law for an amount per
unit of time. With so many counts to a unit of amount, both are rewritten in counts.
"""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from ..._base import Formula, ModelError, checks, unknown, warn
from ..._base.formulas import number_text
from .document import document_of
from .mathml import directions, text_of
from .network import Conditions, Network, Reaction, conditions_of, count_of


class Choices(NamedTuple):
    """The arguments of `Reactions.from_sbml`."""

    absorbing: Conditions
    start: dict[str, Any]
    constant: tuple[str, ...]
    volume: float | None


def from_sbml(text: str, choices: Choices, parameters: Mapping[str, float]) -> Network:
    """See `Reactions.from_sbml`."""
    document = document_of(text)
    try:
        return _Translation(document.getModel(), choices, parameters).network()
    except RecursionError:
        raise ModelError("its rules or functions are defined in a circle.") from None


class _Translation:
    def __init__(self, model: Any, choices: Choices, parameters: Mapping[str, float]) -> None:
        self._model, self._choices = model, choices
        self._species = {part.getId(): part for part in model.getListOfSpecies()}
        self._functions = {part.getId(): part for part in model.getListOfFunctionDefinitions()}
        self._rules = {rule.getVariable(): rule.getMath() for rule in model.getListOfRules()}
        self._initial = {a.getSymbol(): a.getMath() for a in model.getListOfInitialAssignments()}
        self._stated = {
            p.getId(): p.getValue() if p.isSetValue() else math.nan
            for p in model.getListOfParameters()
        }
        self._stated |= {
            c.getId(): c.getSize() if c.isSetSize() else 1.0 for c in model.getListOfCompartments()
        }
        for reaction in model.getListOfReactions():
            if law := reaction.getKineticLaw():
                self._stated |= {
                    f"{reaction.getId()}_{p.getId()}": p.getValue()
                    for p in law.getListOfParameters()
                }
        free = [name for name in self._species if name not in self._rules]
        for what, given, known in (
            ("parameter", parameters, [name for name in self._stated if name not in self._rules]),
            ("species", [*choices.start, *choices.constant], free),
        ):
            for name in set(given).difference(known):
                raise ModelError(unknown(what, name, known))
        self._values = {n: checks.finite(f"parameter {n!r}", v) for n, v in parameters.items()}
        self._meanings: dict[str, str] = {}
        self._variable = [
            name
            for name in free
            if not (self._species[name].getBoundaryCondition() or self._species[name].getConstant())
            and name not in choices.constant
        ]
        self._scale = 1.0  # Counts to a unit of amount.
        if choices.volume is not None and self._species:
            first = next(iter(self._species.values())).getCompartment()
            self._scale = checks.positive("volume", choices.volume) / self._value(first)

    def network(self) -> Network:
        """The whole model. Fixed species count as parameters."""
        reactions = [r for part in self._model.getListOfReactions() for r in self._reactions(part)]
        if not reactions:
            raise ModelError("it has no reactions.")
        observed = {
            name: Formula(self._in_counts(name), f"the rule for {name!r}") for name in self._rules
        }
        values = {name: self._value(name) for name in self._stated if name not in self._rules}
        fixed = self._species.keys() - {*self._variable, *self._rules}
        counts = {name: self._amount(name) * self._scale for name in sorted(fixed)}
        known = {name: value for name, value in (values | counts).items() if not math.isnan(value)}
        start = {name: self._count(name) for name in self._variable}
        for reaction in reactions:
            for name in reaction.propensity.names - {*known, *start}:
                raise ModelError(
                    f"{reaction.title} needs a value for {name!r}; see parameters= and start=."
                )
        return Network(
            reactions=reactions,
            start=start,
            parameters=known,
            conditions=conditions_of(self._choices.absorbing, [*start, *known, *observed]),
            observed={n: f for n, f in observed.items() if f.names <= {*known, *start}},
        )

    def _size(self, name: str) -> str | None:
        """The compartment by whose size a species' symbol is divided, if it is a concentration."""
        species = self._species[name]
        compartment = self._model.getCompartment(species.getCompartment())
        if compartment is None:
            raise ModelError(f"the species {name!r} lies in no compartment.")
        point_like = compartment.getSpatialDimensionsAsDouble() == 0
        return None if species.getHasOnlySubstanceUnits() or point_like else compartment.getId()

    def _value(self, name: str) -> float:
        """What a symbol stands for at the start."""
        if name in self._values:
            return self._values[name]
        if name in self._rules or (name in self._initial and name not in self._choices.start):
            math_ = self._rules.get(name) or self._initial[name]
            value = self._number(math_, f"the assignment to {name!r}")
        elif name in self._species:
            value = self._amount(name) / (self._value(size) if (size := self._size(name)) else 1)
        elif name in self._stated:
            value = self._stated[name]
        else:
            raise ModelError(
                f"it uses the {unknown('name', name, [*self._species, *self._stated])}"
            )
        self._values[name] = value
        return value

    def _number(self, node: Any, where: str) -> float:
        text = text_of(node, lambda name: number_text(self._value(name)), self._functions, where)
        return float(Formula(text, where).value({}))

    def _amount(self, name: str) -> float:
        species = self._species[name]
        if name in self._choices.start:
            return (
                count_of(name, self._choices.start[name], self._stated | self._values) / self._scale
            )
        if name in self._initial:
            return self._value(name) * (self._value(size) if (size := self._size(name)) else 1)
        if species.isSetInitialConcentration():
            return species.getInitialConcentration() * self._value(species.getCompartment())
        return species.getInitialAmount() if species.isSetInitialAmount() else math.nan

    def _count(self, name: str) -> int:
        count, rounds = self._amount(name) * self._scale, self._choices.volume is not None
        if not count >= 0 or math.isinf(count) or (checks.whole(count) is None and not rounds):
            raise ModelError(
                f"the species {name!r} starts at {count:g}, which is not a count. Give volume= to "
                "turn concentrations into counts, or give the counts in start=."
            )
        if count and not round(count):
            warn(f"{name!r} starts at {count:.2g}, which rounds to 0. See volume= and start=.")
        return round(count)

    def _meaning(self, name: str) -> str:
        """A symbol in terms of counts and parameters."""
        if name not in self._meanings:
            text = name
            if name in self._rules:
                where = f"the rule for {name!r}"
                text = Formula(
                    text_of(self._rules[name], self._meaning, self._functions, where), where
                ).text
            elif name in self._species:
                text += f" / {number_text(self._scale)}" * (self._scale != 1)
                text += f" / ({self._meaning(size)})" if (size := self._size(name)) else ""
            else:
                self._value(name)
            self._meanings[name] = text
        return self._meanings[name]

    def _in_counts(self, name: str) -> str:
        """What a rule gives: for a species its count."""
        if name not in self._species:
            return self._meaning(name)
        size = f" * ({self._meaning(size)})" if (size := self._size(name)) else ""
        return f"({self._meaning(name)}){size}" + f" * {self._scale!r}" * (self._scale != 1)

    def _reactions(self, reaction: Any) -> Iterator[Reaction]:
        title, law = f"reaction {reaction.getId()!r}", reaction.getKineticLaw()
        local = (
            {p.getId(): f"{reaction.getId()}_{p.getId()}" for p in law.getListOfParameters()}
            if law
            else {}
        )
        for name in local.values():
            if self._model.getElementBySId(name) is not None:
                raise ModelError(
                    f"{title} has a local parameter whose full name {name!r} is taken."
                )
        where = f"the kinetic law of {title}"
        text = text_of(
            law and law.getMath(),
            lambda n: local.get(n) or self._meaning(n),
            self._functions,
            where,
        )
        rate = Formula(f"{number_text(self._scale)} * " * (self._scale != 1) + text, where)
        sides = reaction.getListOfReactants(), reaction.getListOfProducts()
        left, right = (self._side(side, title) for side in sides)
        found = [Reaction(title, left, right, rate)]
        if reaction.getReversible():
            both = directions(rate, set(self._species))
            if both is None or not (
                self._needs(both[0], left, right) and self._needs(both[1], right, left)
            ):
                raise ModelError(
                    f"{title} is reversible, but its law {rate} does not split into a forward "
                    "rate minus a backward one. Write it as two reactions, or mark it irreversible."
                )
            found = [
                Reaction(title, left, right, both[0]),
                Reaction(f"the reverse of {title}", right, left, both[1]),
            ]
        for one in found:
            for name in sorted(one.reactants.keys() - one.propensity.names - one.products.keys()):
                warn(
                    f"{one.title} uses up {name!r}, but its rate does not depend on it. It stops "
                    f"when none is left. If {name!r} is a dummy source, list it in constant=."
                )
            yield one

    def _needs(self, rate: Formula, taken: Mapping[str, int], given: Mapping[str, int]) -> bool:
        """Whether a rate depends on what it takes, and goes on without what it only makes."""
        plenty = {n: 7.0 if n in self._species else self._value(n) for n in rate.names}
        without = plenty | {name: 0.0 for name in given if name not in taken}
        return taken.keys() <= rate.names and (rate.value(without) > 0 or not rate.value(plenty))

    def _side(self, references: Any, title: str) -> dict[str, int]:
        counts: Counter[str] = Counter()
        for reference in references:
            name, count, own = (
                reference.getSpecies(),
                reference.getStoichiometry(),
                reference.getId(),
            )
            if name not in self._species:
                raise ModelError(f"{title} has the {unknown('species', name, self._species)}")
            if reference.isSetStoichiometryMath() or own in self._rules:
                raise ModelError(f"{title} has a stoichiometry that can change, for {name!r}.")
            if name in self._variable:
                count = self._value(own) if own in self._initial else count
                counts[name] += checks.count(f"the stoichiometry of {name!r} in {title}", count, 0)
        return dict(+counts)
