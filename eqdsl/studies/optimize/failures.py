"""Says why a search found no optimum."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import Diagnostic, EqdslError, counted, listing, note
from eqdsl.base.quantities import quantity
from eqdsl.studies import parameters
from eqdsl.studies.derivatives import silenced
from eqdsl.studies.optimize.problem import Problem
from eqdsl.studies.optimize.program import PROBE, RESCALE
from eqdsl.studies.optimize.replay import replay, try_replay
from eqdsl.studies.optimize.search import Solution

MAX_NOTES = 10


def choice_text(problem: Problem, x: Array) -> str:
    flat = problem.flat
    pairs = zip(problem.free, x, strict=False)
    texts = [f"{flat.name_of(symbol)} = {quantity(value, flat.variable(symbol))}" for symbol, value in pairs]
    for symbol, row in zip(problem.controls, problem.split(x)[1], strict=True):
        low, high = (quantity(end, flat.variable(symbol), digits=3) for end in (row.min(), row.max()))
        texts.append(f"{flat.name_of(symbol)} " + (f"= {low}" if low == high else f"from {low} to {high}"))
    return listing(texts)


def with_note(error: EqdslError, text: str, remedy: str = "") -> EqdslError:
    first = error.diagnostics[0]
    error.diagnostics[0] = replace(first, notes=(*first.notes, note(text)), remedy=remedy or first.remedy)
    return error


def failure(problem: Problem, start: Array, found: Solution, owners: Array) -> EqdslError:
    span, where = problem.design.objective_span or problem.design.span, choice_text(problem, found.x)
    if found.status == "infeasible":
        return _conflict(problem, found, owners)
    if found.status == "overdetermined":
        equalities = [note("this one", limit.span) for limit in problem.limits if limit.operator == "="]
        message = "there are more equality constraints than things to change"
        return EqdslError(message, problem.design.span, "free more, or use <= and >=", equalities[:MAX_NOTES])
    if found.status == "unbounded":
        distance = abs(found.x[: len(start)] - start) / np.where(start == 0, 1, abs(start))
        far = distance >= min(RESCALE, distance.max())
        names = listing([f"'{problem.flat.name_of(symbol)}'" for symbol in np.unique(problem.symbols[far])])
        message = f"the objective has no minimum: it keeps falling as {names} runs away"
        return EqdslError(message, span, "add a min and a max, or a constraint", [note(f"stopped at {where}")])
    if found.status == "undefined":
        try:
            with silenced():
                replay(problem, start)
        except EqdslError as error:
            return with_note(error, f"at the start of the search, {choice_text(problem, start)}")
        message = "the objective, a constraint or one of their derivatives is not finite at the start"
        return EqdslError(message, span, "start elsewhere, with --set or initialGuess")
    remedy = (
        "keep the search where the model is valid with min and max, "
        "avoid kinks (for abs(u), write u = a - b with a, b >= 0 and use a + b), or try --starts"
    )
    message = f"the search did not converge in {counted(len(found.path), 'iteration')}"
    return EqdslError(message, span, remedy, [note(f"stopped at {where}"), *_beyond(problem, start, found)])


def _beyond(problem: Problem, start: Array, found: Solution) -> list[Diagnostic]:
    """A search that stalls has often run up against the edge of where the model holds."""
    last = found.x[: len(start)]
    try:
        with silenced():
            replay(problem, np.clip(last + PROBE * (last - start), *problem.bounds))
    except EqdslError as error:
        first = error.diagnostics[0]
        return [note(f"a little further on, the model fails: {first.message}", first.span)]
    return []


def _conflict(problem: Problem, found: Solution, owners: Array) -> EqdslError:
    """`found` has the least worst violation. What binds there is what conflicts."""
    flat, nearest = problem.flat, try_replay(problem, found.x[: len(problem.symbols)])
    prices = np.bincount(owners[owners >= 0], found.row_prices[owners >= 0], len(problem.limits))
    culprits = [problem.limits[index] for index in np.flatnonzero(prices > 1e-4 * prices.max(initial=0))]
    notes: list[Diagnostic] = []
    for limit in culprits:
        left, right, _ = nearest.closest(limit) if nearest else (np.nan, np.nan, 0)
        values = f"gives {quantity(left, limit.shown_as)} against {quantity(right, limit.shown_as)}"
        notes.append(note(f"{limit.name}: the best compromise {values}" if nearest else limit.name, limit.span))
    sides = np.sign(found.bound_prices[: len(problem.symbols)])
    held = dict.fromkeys(zip(problem.symbols[sides != 0].tolist(), sides[sides != 0], strict=True))
    bounds = []
    for symbol, side in held:
        bound = "max" if side > 0 else "min"
        bounds.append(f"the {bound} of {flat.name_of(symbol)}")
        notes.append(note(f"{bounds[-1]} stands in the way", parameters.bound_span(flat, symbol, bound)))
    names = [f"'{limit.name}'" for limit in culprits] + bounds
    cause = f"{listing(names[:-1])} and {names[-1]} conflict" if len(names) > 1 else f"{listing(names)} cannot be met"
    notes = [*notes[:MAX_NOTES], note(f"the compromise is at {choice_text(problem, found.x)}")]
    remedy = "relax one of them; since the search is local, --starts may find a design elsewhere"
    span = culprits[0].span if culprits else problem.design.span
    return EqdslError(f"the problem is infeasible: {cause}", span, remedy, notes)
