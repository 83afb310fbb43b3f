"""Says why a search found no optimum."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from eqdsl.base.diagnostics import Diagnostic, EqdslError, Interrupted, counted, listing, note
from eqdsl.studies import parameters
from eqdsl.studies.optimize.candidates import Candidate
from eqdsl.studies.optimize.check import Discrepancy
from eqdsl.studies.optimize.nlp.program import MODEL_ROW, Status
from eqdsl.studies.optimize.nlp.scaling import PROBE_STEP, WRONG_SCALE
from eqdsl.studies.optimize.problem import DesignProblem
from eqdsl.studies.optimize.trial import solve_at, try_solve_at
from eqdsl.studies.steady_branch import SteadyBranch

MAX_NOTES = 10
CONFLICT_SHARE = 1e-4  # of the largest multiplier, below which a constraint takes no part in a conflict


def with_note(error: EqdslError, text: str, remedy: str = "") -> EqdslError:
    first = error.diagnostics[0]
    error.diagnostics[0] = replace(first, notes=(*first.notes, note(text)), remedy=remedy or first.remedy)
    error.result = None  # a part of one simulation is no answer to a design problem
    return error


def search_failure(problem: DesignProblem, candidate: Candidate) -> EqdslError:
    explain = {
        Status.INFEASIBLE: _conflict,
        Status.OVERDETERMINED: _too_many_equalities,
        Status.UNBOUNDED: _no_minimum,
        Status.UNDEFINED: _undefined_start,
        Status.STALLED: _no_convergence,
    }
    return explain[candidate.solution.status](problem, candidate)


def check_failure(problem: DesignProblem, candidate: Candidate, discrepancies: list[Discrepancy]) -> EqdslError:
    first, *others = discrepancies
    if problem.design.static:
        how = "solving the model again"
        remedy = "the steady state may be singular there; keep the search away with a min, a max or a constraint"
    else:
        how = "a simulation"
        remedy = "use more --intervals or a smaller --rtol; an unstable system magnifies the smallest error"
    notes = [note(other.message, other.span) for other in others[:MAX_NOTES]]
    notes.append(note(f"the search ended at {problem.describe(candidate.choice)}"))
    return EqdslError(f"{how} does not confirm what the search found: {first.message}", first.span, remedy, notes)


def _too_many_equalities(problem: DesignProblem, _: Candidate) -> EqdslError:
    equalities = [note("this one", constraint.span) for constraint in problem.constraints if constraint.is_equality]
    message = "there are more equality constraints than things to change"
    return EqdslError(message, problem.design.span, "free more, or use <= and >=", equalities[:MAX_NOTES])


def _no_minimum(problem: DesignProblem, candidate: Candidate) -> EqdslError:
    start = candidate.start
    distance = abs(candidate.choice - start) / np.where(start == 0, 1, abs(start))
    is_far = distance >= min(WRONG_SCALE, distance.max())
    names = parameters.quoted_names(problem.flat, np.unique(problem.symbols[is_far]))
    trend = "no maximum: it keeps rising" if problem.design.maximize else "no minimum: it keeps falling"
    message = f"the objective has {trend} as {names} runs away"
    stop = note(f"stopped at {problem.describe(candidate.choice)}")
    return EqdslError(message, problem.objective_span, "add a min and a max, or a constraint", [stop])


def _undefined_start(problem: DesignProblem, candidate: Candidate) -> EqdslError:
    try:
        solve_at(problem, candidate.start)
    except EqdslError as error:
        return with_note(error, f"at the start of the search, {problem.describe(candidate.start)}")
    message = "the objective, a constraint or one of their derivatives is not finite at the start"
    return EqdslError(message, problem.objective_span, "start elsewhere, with --set or initialGuess")


def _no_convergence(problem: DesignProblem, candidate: Candidate) -> EqdslError:
    message = f"the search did not converge in {counted(len(candidate.solution.iterates), 'iteration')}"
    remedy = (
        "keep the search where the model is valid with min and max, "
        "avoid kinks (for max(a, b), free a parameter m and require a <= m and b <= m; "
        "for abs(u), write u = a - b with a, b >= 0 and use a + b; for a table, smooth = true), "
        "or try --starts"
    )
    notes = [note(f"stopped at {problem.describe(candidate.choice)}"), *_edge_of_validity(problem, candidate)]
    return EqdslError(message, problem.objective_span, remedy, notes)


def _edge_of_validity(problem: DesignProblem, candidate: Candidate) -> list[Diagnostic]:
    """A search that stalls has often run up against the edge of where the model holds."""
    further = problem.admissible(candidate.choice + PROBE_STEP * (candidate.choice - candidate.start))
    try:
        steady_state = None
        if candidate.steady_state is not None:
            branch = SteadyBranch(problem.case_at(candidate.choice), problem.free, candidate.steady_state)
            steady_state = branch.solve(further)
        solve_at(problem, further, steady_state)
    except Interrupted:
        raise
    except EqdslError as error:
        first = error.diagnostics[0]
        return [note(f"a little further on, the model fails: {first.message}", first.span)]
    return []


def _conflict(problem: DesignProblem, candidate: Candidate) -> EqdslError:
    """The candidate has the least worst violation. What binds there is what conflicts."""
    flat = problem.flat
    solution = candidate.solution
    is_own = candidate.constraint_of_row != MODEL_ROW
    multipliers = np.bincount(
        candidate.constraint_of_row[is_own], solution.row_multipliers[is_own], len(problem.constraints)
    )
    takes_part = multipliers > CONFLICT_SHARE * multipliers.max(initial=0)
    conflicting = [problem.constraints[index] for index in np.flatnonzero(takes_part)]
    names = [f"'{constraint.name}'" for constraint in conflicting]

    notes = []
    compromise = try_solve_at(problem, candidate.choice, candidate.steady_state)
    for constraint in conflicting:
        text = constraint.name
        if compromise:
            approach = compromise.approach(constraint)
            text += f": the best compromise gives {constraint.comparison(approach.left, approach.right)}"
        notes.append(note(text, constraint.span))
    bound_multipliers = solution.bound_multipliers[: len(problem.symbols)]
    for symbol in dict.fromkeys(problem.symbols.tolist()):
        own = bound_multipliers[problem.symbols == symbol]
        for bound, binds in (("min", own < 0), ("max", own > 0)):
            if binds.any():
                names.append(f"the {bound} of {flat.name_of(symbol)}")
                notes.append(note(f"{names[-1]} stands in the way", parameters.bound_span(flat, symbol, bound)))

    cause = f"{listing(names)} cannot be met"
    if len(names) > 1:
        cause = f"{listing(names[:-1])} and {names[-1]} conflict"
    if problem.is_whole.any():
        cause += f" with whole numbers for {parameters.quoted_names(flat, problem.symbols[problem.is_whole])}"
    notes = [*notes[:MAX_NOTES], note(f"the compromise is at {problem.describe(candidate.choice)}")]
    remedy = "relax one of them; since the search is local, --starts may find a design elsewhere"
    span = conflicting[0].span if conflicting else problem.design.span
    return EqdslError(f"the problem is infeasible: {cause}", span, remedy, notes)
