/* ---- Solving the initial equations ----
 *
 * The export holds their solution for its own parameters. Other parameters, inputs and start values are reached by
 * continuation from there, so that the solution stays on the branch that eqdsl chose.
 */

#define MIN_CONTINUATION_STEP 1e-4

static void blend(model_work *w, const int *symbols, const double *wanted, int count, double share)
{
    for (int i = 0; i < count; i++) {
        double exported = exported_values[symbols[i]];
        int is_there = share >= 1 || wanted[i] == exported;
        w->values[symbols[i]] = is_there ? wanted[i] : exported + share * (wanted[i] - exported);
    }
}

/* Solves with everything that the caller gives at a share of the way from the export's values. */
static Failure solve_start(model_instance *m, double share, int may_search)
{
    model_work *w = &m->work;
    blend(w, parameter_symbols, m->p, MODEL_NP, share);
    blend(w, start_symbols, m->start, MODEL_NS, share);
    blend(w, vector_symbols + AT_INPUTS, m->u, NU, share);
    blend(w, vector_symbols + AT_TIME, &m->t, 1, share);
    evaluate(w, PARAMETERS);
    return settle(w, &starting, may_search);
}

/* Returns whether the caller's values were reached. If not, w->values holds the last solution on the way. */
static int continue_to_start(model_instance *m)
{
    model_work *w = &m->work;
    double share = 0;
    double step = 1;
    while (share < 1 && step >= MIN_CONTINUATION_STEP) {
        copy(w->saved_values, w->values, MODEL_NVALUES);
        if (solve_start(m, share + step, 0) == NO_FAILURE) {
            share += step;
            step *= 2;
        } else {
            copy(w->values, w->saved_values, MODEL_NVALUES);
            step /= 4;
        }
    }
    return share >= 1;
}

/* The error test measures each unknown by its nominal value, which may follow the parameters. A state without one
 * keeps the size that it had at export, unless it now starts smaller. */
static void choose_sizes(model_work *w)
{
    for (int i = 0; i < N; i++) {
        double given = nominal_symbols[i] < 0 ? 0 : fabs(w->values[nominal_symbols[i]]);
        double first = fabs(w->vector[i]);
        if (given > 0) {
            w->nominal[i] = given;
        } else if (SIZES_FOLLOW_START && i < NX && first > 0) {
            w->nominal[i] = smaller(w->nominal[i], larger(first, SMALLEST_SIZE));
        }
    }
}

/* Leaves the values from which the first event starts. */
static Failure find_start(model_instance *m)
{
    model_work *w = &m->work;
    copy(w->values, exported_values, MODEL_NVALUES);
    w->values[INITIAL_SYMBOL] = 1;
    if (!continue_to_start(m) && solve_start(m, 1, 1) != NO_FAILURE) return NO_START;
    gather(w->vector, w->values, vector_symbols, NVECTOR);
    if (!all_finite(w->vector, N)) return NO_START;
    for (int i = 0; i < NREDUNDANT; i++) {
        if (w->values[redundant_holds[i]] == 0) return CONFLICTING_START;
    }
    choose_sizes(w);
    w->values[INITIAL_SYMBOL] = 0;
    recall(w, NREMEMBERED);
    evaluate(w, HELD);
    return NO_FAILURE;
}
