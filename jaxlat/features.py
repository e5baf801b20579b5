"""What a solver must know to price a contract under a model. A solver refuses whatever it does not list."""

import enum
from collections.abc import Set


class Term(enum.StrEnum):
    """A term of a contract or a trait of a market that not every method can handle."""

    AMERICAN = "American exercise"
    BERMUDAN = "Bermudan exercise"
    DOUBLE_BARRIER = "double barriers"
    BARRIER_WINDOW = "barrier windows"
    MONITORING = "discrete monitoring"
    KNOCK_IN = "knock-in"
    ARITHMETIC = "arithmetic averages"
    GEOMETRIC = "geometric averages"
    FLOATING_STRIKE = "floating strikes"
    CURVES = "curves"
    CASH_DIVIDENDS = "cash dividends"
    ESCROWED_DIVIDENDS = "escrowed dividends"
    PROPORTIONAL_DIVIDENDS = "proportional dividends"
    JUMPS = "jumps"


Feature = Term | type
"""A term, or the class of a contract or model. `BlackScholes` is no feature: every solver assumes it."""

Handled = Set[Feature | str]
"""Features that a solver prices in any combination. It may give a class by its name."""

EXERCISES = frozenset({Term.AMERICAN, Term.BERMUDAN})
BARRIER_TERMS = frozenset({Term.DOUBLE_BARRIER, Term.BARRIER_WINDOW, Term.MONITORING, Term.KNOCK_IN})
DIVIDENDS = frozenset({Term.CASH_DIVIDENDS, Term.ESCROWED_DIVIDENDS, Term.PROPORTIONAL_DIVIDENDS})


def name_of(feature: Feature) -> str:
    return feature.__name__ if isinstance(feature, type) else str(feature)


def unhandled(features: Set[Feature], handled: Handled) -> set[Feature]:
    """The features that are left over.

    A class is also handled through an interface, such as `SpotContract`, that it derives from directly. A subclass of
    a finished contract or model is not: it may mean more than the methods that it inherits say.
    """

    def names(feature: Feature) -> set[Feature | str]:
        bases = feature.__bases__ if isinstance(feature, type) else ()
        return {feature, name_of(feature), *(base for base in bases if vars(base).get("is_interface"))}

    return {feature for feature in features if names(feature).isdisjoint(handled)}
