/* ---- Carrying out events, and noticing when they pile up ----
 *
 * An event is iterated in passes. Each solves the equations with the discrete values held, and then updates the
 * relations and the discrete variables. Once those stand still, the round ends: reinit acts and pre() catches up.
 * Another round follows if either changed anything.
 */

enum { MAX_UNSOLVED_PASSES = 10, CYCLING_PASSES = 40, PASSES_PER_ESCAPE = 4 };

static int differs(double now, double earlier)
{
    return fabs(now - earlier) > UNCHANGED * fabs(now);
}

static int is_clearly_wrong(const model_work *w, const Problem *problem, int relation)
{
    const double *values = w->values;
    int is_wrong = values[problem->truth[relation]] != values[problem->held[relation]];
    return is_wrong && values[problem->distance[relation]] < -values[problem->band[relation]] / 2;
}

static void flip(model_work *w, const Problem *problem, int relation)
{
    w->values[problem->held[relation]] = 1 - w->values[problem->held[relation]];
}

/* Flipping all at once can cycle. So later passes turn relations off before any is turned on, which finds a stuck
 * clutch, and the last ones flip only the first, which ends any cycle of ideal diodes. */
static void update_relations(model_work *w, const Problem *problem, int pass)
{
    int first_copied = pass < EAGER_PASSES ? 0 : problem->relations;
    int is_done = pass < EAGER_PASSES;
    for (int i = 0; i < problem->relations && pass >= EAGER_PASSES && pass < RELEASING_PASSES; i++) {
        if (w->values[problem->held[i]] != 0 && is_clearly_wrong(w, problem, i)) {
            flip(w, problem, i);
            is_done = 1;
        }
    }
    for (int i = 0; i < problem->relations && !is_done; i++) {
        is_done = is_clearly_wrong(w, problem, i);
        if (is_done) flip(w, problem, i);
    }
    for (int i = first_copied; i < problem->relations + problem->timed_relations; i++) {
        w->values[problem->held[i]] = w->values[problem->truth[i]];
    }
}

/* Returns whether a discrete value changed. A pass below 0 leaves the relations as they were put. */
static int update_discretes(model_work *w, const Problem *problem, int pass)
{
    gather(w->earlier_discretes, w->values, problem->discrete_symbols, problem->discretes);
    if (pass >= 0) update_relations(w, problem, pass);
    evaluate(w, problem->discrete);
    for (int i = 0; i < problem->discretes; i++) {
        if (differs(w->values[problem->discrete_symbols[i]], w->earlier_discretes[i])) return 1;
    }
    return pass < 0;
}

/* Gives the first `count` of the pre() their variables' values. The continuous variables come first. */
static void recall(model_work *w, int count)
{
    for (int i = 0; i < count; i++) w->values[pre_symbols[i]] = w->values[remembered_symbols[i]];
}

/* Returns whether another round is needed. */
static int end_round(model_work *w, const Problem *problem)
{
    int is_needed = 0;
    evaluate(w, problem->resets);
    for (int i = 0; i < problem->reinits; i++) {
        if (w->values[problem->reinit_condition[i]] == 0) continue;
        w->values[problem->reinit_target[i]] = w->values[problem->reinit_value[i]];
        is_needed = 1;
    }
    if (problem->is_start) return 0;
    for (int i = NREMEMBERED_CONTINUOUS; i < NREMEMBERED; i++) {
        is_needed |= differs(w->values[remembered_symbols[i]], w->values[pre_symbols[i]]);
    }
    recall(w, NREMEMBERED);
    return is_needed;
}

/* Notes the relations whose distances a cycle of passes moves. */
static void note_moving_relations(model_work *w, const Problem *problem, int is_first)
{
    for (int i = 0; i < problem->relations; i++) {
        double distance = fabs(w->values[problem->distance[i]]);
        w->is_in_cycle[i] = !is_first && (w->is_in_cycle[i] || distance != w->cycle_distance[i]);
        w->cycle_distance[i] = distance;
    }
}

/* Under positive feedback the only consistent state may lie beyond those that keep being tried. So the relations of
 * the cycle are flipped out of turn, each at three of its phases. Returns 0 when none is left. */
static int escape_cycle(model_work *w, const Problem *problem, int attempt)
{
    int skipped = 0;
    for (int i = problem->relations - 1; i >= 0; i--) {
        if (w->is_in_cycle[i] && skipped++ == attempt / 3) {
            flip(w, problem, i);
            return 1;
        }
    }
    return 0;
}

/* Passes until nothing changes. A pass may fail on the way, if its switches are not the right ones. */
static Failure settle(model_work *w, const Problem *problem, int may_search)
{
    int cycling = CYCLING_PASSES + problem->discretes;
    int pass = 0; /* of this round */
    int unsolved = 0;
    int escapes = 0;
    for (int total = 0; total < MIN_PASSES + PASSES_PER_DISCRETE * problem->discretes; total++) {
        if (!problem->is_start) evaluate(w, HELD);
        int is_solved = may_search ? search_loops(w, &problem->loops) : solve_loops(w, &problem->loops, NEW_JACOBIAN);
        evaluate(w, problem->continuous);
        if (escapes == 0 && pass >= cycling - 3) note_moving_relations(w, problem, pass == cycling - 3);
        int has_moved = update_discretes(w, problem, pass);
        pass = has_moved ? pass + 1 : 0;
        if (!is_solved && (!has_moved || ++unsolved > MAX_UNSOLVED_PASSES)) return UNSOLVED_EVENT;
        if (!has_moved && !end_round(w, problem)) return NO_FAILURE;
        int patience = escapes > 0 ? PASSES_PER_ESCAPE + escapes % 3 : cycling;
        if (pass > patience && escape_cycle(w, problem, escapes)) {
            escapes++;
            pass = -1;
        }
    }
    return RESTLESS_EVENT;
}

/* Takes the integrator's vector and the next event on time from w->values, in which the model has settled. */
static void restart(model_instance *m)
{
    model_work *w = &m->work;
    gather(w->vector, w->values, vector_symbols, NVECTOR);
    for (int i = 0; i < N; i++) w->peak[i] = larger(fabs(w->vector[i]), w->peak[i]);
    remember_branch(w);
    m->next_time = INFINITY;
    for (int i = 0; i < running.timed_relations; i++) {
        double deadline = w->values[deadline_symbols[i]];
        if (deadline > m->t && deadline < NEVER) m->next_time = smaller(deadline, m->next_time);
    }
}

/* A rebound too weak to undo its relation is the last of infinitely many: a ball would fall through the floor. */
static model_status refuse_fall(model_instance *m)
{
    model_work *w = &m->work;
    if (w->rebounds == 0) return MODEL_OK;
    evaluate(w, SWITCHING);
    for (int i = 0; i < NG; i++) {
        if (w->has_rebounded[i] && w->values[running.distance[i]] > FALLEN * w->values[running.band[i]]) {
            m->t = w->last_event;
            return fail(m, ACCUMULATION, i);
        }
    }
    return MODEL_OK;
}

/* Moves the states a little along their rates, and leaves the relations' distances there in TRIAL. */
static void probe_ahead(model_work *w)
{
    double h = RETURN_PROBE * w->time_scale;
    copy(w->saved_values, w->values, MODEL_NVALUES);
    for (int i = 0; i < NVECTOR; i++) {
        if (!is_tear(i)) w->values[vector_symbols[i]] += h * w->saved_values[rate_symbols[i]];
    }
    solve_loops(w, &running.loops, EARLIER_JACOBIAN);
    evaluate(w, SWITCHING);
    gather(w->samples[TRIAL].value, w->values, running.distance, NG);
    copy(w->values, w->saved_values, MODEL_NVALUES);
}

/* Looks for relations that have just switched at their threshold, and head straight back over it. */
static model_status watch_returns(model_instance *m, int was_reset)
{
    model_work *w = &m->work;
    probe_ahead(w);
    for (int i = 0; i < NG; i++) {
        if (!w->has_crossed[i]) continue;
        double distance = w->values[running.distance[i]];
        double band = w->values[running.band[i]];
        int returns = distance < AT_THRESHOLD * band && w->samples[TRIAL].value[i] < distance - RETURN_SPEED * band;
        w->has_rebounded[i] = returns && was_reset;
        w->rebounds += w->has_rebounded[i];
        w->returns[i] = returns && !was_reset ? w->returns[i] + 1 : 0;
        if (w->returns[i] > MAX_RETURNS) return fail(m, CHATTER, i);
    }
    return MODEL_OK;
}

/* Counts one more, and returns how many there have been since the time last moved on by `window`. */
static double count_recent(struct model_counter *counter, double t, double window)
{
    if (fabs(t - counter->start) > window) {
        counter->start = t;
        counter->count = 0;
    }
    return ++counter->count;
}

static model_status refuse_crowd(model_instance *m, int relation)
{
    model_work *w = &m->work;
    int is_crowded = count_recent(&w->recent_events, m->t, CROWD_WINDOW * w->time_scale) >= CROWD;
    return is_crowded ? fail(m, CROWDING, relation) : MODEL_OK;
}

/* Looks at the values just before an event. The inputs may be changed after this. */
static model_status begin_event(model_instance *m)
{
    model_work *w = &m->work;
    if (refuse_fall(m)) return m->status;
    w->rebounds = 0;
    evaluate(w, MOVING);
    recall(w, NREMEMBERED_CONTINUOUS);
    gather(w->earlier_states, w->values, vector_symbols, NX);
    for (int i = 0; i < NG; i++) {
        w->has_rebounded[i] = 0;
        w->earlier_held[i] = w->values[running.held[i]] != 0;
        w->has_crossed[i] = w->values[running.distance[i]] < w->values[running.band[i]];
    }
    return MODEL_OK;
}

/* Turns w->values into those just after the event. */
static model_status finish_event(model_instance *m)
{
    model_work *w = &m->work;
    Failure failure = settle(w, &running, 1);
    if (failure) return fail(m, failure, -1);
    restart(m);
    gather(w->earlier_discretes, w->values, running.discrete_symbols, running.discretes);
    if (!all_finite(w->vector, N) || !all_finite(w->earlier_discretes, running.discretes))
        return fail(m, UNSOLVED_EVENT, -1);
    w->last_event = m->t;
    w->is_after_break = w->next_h > 0;
    int was_reset = 0;
    for (int i = 0; i < NX; i++) was_reset |= w->vector[i] != w->earlier_states[i];
    int cause = -1;
    for (int i = NG - 1; i >= 0; i--) {
        w->has_crossed[i] &= w->earlier_held[i] != (w->values[running.held[i]] != 0);
        if (w->has_crossed[i]) cause = i;
    }
    if (run_checks(m) || cause < 0 || refuse_crowd(m, cause)) return m->status;
    return watch_returns(m, was_reset);
}
