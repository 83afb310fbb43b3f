"""Sorts the terms of CoolProp's equations of state into the tables of `Fluids.Helmholtz`.

CoolProp keeps each term in the form in which its paper printed it. Several of these forms are the same function, so
the library needs fewer.
"""

import math
from collections.abc import Callable
from typing import Any

from eqdsl.base.diagnostics import EqdslError, listing

Term = dict[str, Any]  # an entry of "alpha0" or "alphar" in CoolProp's JSON, with a list for each coefficient

# The tables, in the order of the library, and their columns.
COLUMNS = {
    "idealPower": "n t",
    "einstein": "n t",
    "polynomial": "n d t",
    "exponential": "n d t l",
    "doubleExponential": "n d t g l h m",
    "gaussian": "n d t eta epsilon beta gamma",
    "gao": "n d t eta epsilon beta gamma b",
    "nonAnalytic": "n a b beta A B C D",
}


class LackingTerm(Exception):
    """A term that the library has no form for."""


class Terms:
    """The coefficients of one equation of state."""

    def __init__(self) -> None:
        # The factors of 1, tau and log(tau) in the ideal part.
        self.constant = 0.0
        self.linear = 0.0
        self.logarithmic = 0.0
        self.tables: dict[str, list[list[float]]] = {name: [] for name in COLUMNS}

    def add(self, table: str, *row: float) -> None:
        if row[0] != 0:
            self.tables[table].append(list(row))


def read_terms(fluid: str, terms: list[Term]) -> Terms:
    """The tables for all terms of a fluid's ideal and residual parts."""
    found = Terms()
    lacking = []
    for term in terms:
        kind = term["type"]
        if kind not in READERS:
            lacking.append(kind)
            continue
        try:
            READERS[kind](found, term)
        except LackingTerm as error:
            lacking.append(f"{kind} with {error}")
    if lacking:
        message = f"the equation of {fluid} has terms that Fluids.Helmholtz lacks: {listing(lacking)}"
        raise EqdslError(message, None, "choose a similar fluid, or tabulate the properties that you need")
    return found


def _rows(term: Term, columns: str) -> list[tuple[float, ...]]:
    return list(zip(*(term[column] for column in columns.split()), strict=True))


def _as_it_is(table: str) -> Callable[[Terms, Term], None]:
    def read(found: Terms, term: Term) -> None:
        for row in _rows(term, COLUMNS[table]):
            found.add(table, *row)

    return read


# The residual part


def _add_decaying(found: Terms, powers: list[float], in_delta: list[float], in_tau: list[float]) -> None:
    """Adds n delta^d tau^t exp(-g delta^l - h tau^m) to the simplest table. The lists are (n, d, t), (g, l), (h, m)."""
    rate, exponent = in_delta
    has_tau = all(in_tau)
    if not has_tau and (rate == 0 or exponent == 0):
        found.add("polynomial", *powers)
    elif not has_tau and rate == 1:
        found.add("exponential", *powers, exponent)
    else:
        found.add("doubleExponential", *powers, *_or_zeros(in_delta), *_or_zeros(in_tau))


def _or_zeros(rate_and_exponent: list[float]) -> list[float]:
    """In CoolProp an exponent of zero means that the factor is absent."""
    return rate_and_exponent if all(rate_and_exponent) else [0, 0]


def _power(found: Terms, term: Term) -> None:
    for *powers, exponent in _rows(term, "n d t l"):
        _add_decaying(found, powers, [1, exponent], [0, 0])


def _exponential(found: Terms, term: Term) -> None:
    for *powers, rate, exponent in _rows(term, "n d t g l"):
        _add_decaying(found, powers, [rate, exponent], [0, 0])


def _lemmon(found: Terms, term: Term) -> None:
    for *powers, delta_exponent, tau_exponent in _rows(term, "n d t l m"):
        _add_decaying(found, powers, [1, delta_exponent], [1, tau_exponent])


def _double_exponential(found: Terms, term: Term) -> None:
    for *powers, delta_rate, delta_exponent, tau_rate, tau_exponent in _rows(term, "n d t gd ld gt lt"):
        _add_decaying(found, powers, [delta_rate, delta_exponent], [tau_rate, tau_exponent])


# The ideal part


def _offset(found: Terms, term: Term) -> None:
    found.constant += term["a1"]
    found.linear += term["a2"]


def _logarithm(found: Terms, term: Term) -> None:
    found.logarithmic += term["a"]


def _einstein_in_kelvin(found: Terms, term: Term) -> None:
    for factor, temperature in _rows(term, "n v"):
        found.add("einstein", factor, temperature / term["Tcrit"])


def _generalized_einstein(found: Terms, term: Term) -> None:
    """n log(c + d exp(t tau))."""
    for factor, rate, constant, sign in _rows(term, "n t c d"):
        if (constant, sign) != (1, -1):
            raise LackingTerm(f"c = {constant:g} and d = {sign:g}")
        found.add("einstein", factor, -rate)


def _add_heat_capacity(found: Terms, term: Term, factor: float, power: float) -> None:
    """Integrates cp/R = factor T^power twice, so that enthalpy and entropy gain nothing at the term's T0."""
    start = term["T0"]
    reducing = term["Tc"]
    if power == -1:
        raise LackingTerm("a heat capacity in 1/T")
    found.linear -= factor * start ** (power + 1) / ((power + 1) * reducing)
    if power == 0:
        found.constant += factor * (1 - math.log(reducing / start))
        found.logarithmic += factor
    else:
        found.constant += factor * start**power / power
        found.add("idealPower", -factor * reducing**power / (power * (power + 1)), -power)


def _constant_heat_capacity(found: Terms, term: Term) -> None:
    _add_heat_capacity(found, term, term["cp_over_R"], 0)


def _polynomial_heat_capacity(found: Terms, term: Term) -> None:
    for factor, power in _rows(term, "c t"):
        _add_heat_capacity(found, term, factor, power)


def _aly_lee(found: Terms, term: Term) -> None:
    """cp/R = A + B (C/T / sinh(C/T))^2 + D (E/T / cosh(E/T))^2, from Aly and Lee, Fluid Phase Equilibria 6 (1981).

    The sinh gives an Einstein term. The cosh gives two, since 1 + x = (1 - x^2)/(1 - x).
    """
    constant, sinh_factor, sinh_temperature, cosh_factor, cosh_temperature = term["c"]
    _add_heat_capacity(found, term, constant, 0)
    found.add("einstein", sinh_factor, 2 * sinh_temperature / term["Tc"])
    found.add("einstein", cosh_factor, 2 * cosh_temperature / term["Tc"])
    found.add("einstein", -cosh_factor, 4 * cosh_temperature / term["Tc"])


READERS: dict[str, Callable[[Terms, Term], None]] = {
    "IdealGasHelmholtzLead": _offset,
    "IdealGasHelmholtzEnthalpyEntropyOffset": _offset,
    "IdealGasHelmholtzLogTau": _logarithm,
    "IdealGasHelmholtzPower": _as_it_is("idealPower"),
    "IdealGasHelmholtzPlanckEinstein": _as_it_is("einstein"),
    "IdealGasHelmholtzPlanckEinsteinFunctionT": _einstein_in_kelvin,
    "IdealGasHelmholtzPlanckEinsteinGeneralized": _generalized_einstein,
    "IdealGasHelmholtzCP0Constant": _constant_heat_capacity,
    "IdealGasHelmholtzCP0PolyT": _polynomial_heat_capacity,
    "IdealGasHelmholtzCP0AlyLee": _aly_lee,
    "ResidualHelmholtzPower": _power,
    "ResidualHelmholtzExponential": _exponential,
    "ResidualHelmholtzLemmon2005": _lemmon,
    "ResidualHelmholtzDoubleExponential": _double_exponential,
    "ResidualHelmholtzGaussian": _as_it_is("gaussian"),
    "ResidualHelmholtzGaoB": _as_it_is("gao"),
    "ResidualHelmholtzNonAnalytic": _as_it_is("nonAnalytic"),
}
