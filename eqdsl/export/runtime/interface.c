/* ---- The functions of the header ----
 *
 * The caller may change the public fields of an instance between calls. So each call reads them into work.values,
 * and those that move the model write them back.
 */

static int has_changed(const double *numbers, const double *earlier, int count)
{
    return memcmp(numbers, earlier, (size_t)count * sizeof *numbers) != 0;
}

/* Reads everything, with these values for the inputs. */
static void load(model_instance *m, const double *inputs)
{
    model_work *w = &m->work;
    int is_held_stale = 0;
    if (has_changed(m->p, w->known_p, MODEL_NP)) {
        copy(w->known_p, m->p, MODEL_NP);
        scatter(w->values, parameter_symbols, m->p, MODEL_NP);
        evaluate(w, PARAMETERS);
        is_held_stale = 1;
    }
    gather(w->earlier_discretes, w->values, discrete_symbols, ND);
    if (has_changed(m->d, w->earlier_discretes, ND)) {
        scatter(w->values, discrete_symbols, m->d, ND);
        recall(w, NREMEMBERED);
        is_held_stale = 1;
    }
    if (is_held_stale) evaluate(w, HELD);
    copy(w->vector, m->x, N);
    w->vector[AT_TIME] = m->t;
    copy(w->vector + AT_INPUTS, inputs, NU);
    scatter(w->values, vector_symbols, w->vector, NVECTOR);
}

static model_status store(model_instance *m)
{
    copy(m->work.solved, m->work.vector, NVECTOR);
    copy(m->x, m->work.vector, N);
    gather(m->d, m->work.values, discrete_symbols, ND);
    return m->status;
}

/* pre() sees the inputs that were held until now. */
static model_status carry_out_event(model_instance *m)
{
    model_work *w = &m->work;
    if (begin_event(m)) return m->status;
    copy(w->held_u, m->u, NU);
    scatter(w->values, vector_symbols + AT_INPUTS, m->u, NU);
    return finish_event(m);
}

/* Steps towards t. Returns whether it stopped because an event is due. */
static int integrate(model_instance *m, double t)
{
    int is_timed = is_timed_event_first(m, t);
    double stop = is_timed ? m->next_time : t;
    /* Steps that get next to nowhere would take hours to use up max_steps. */
    struct model_counter crawling_steps = {m->t, 0};
    double crawl_window = CROWD_WINDOW * smaller(m->work.time_scale, stop - m->t);
    double max_crawl = CRAWL * larger(1, (double)m->max_steps / DEFAULT_MAX_STEPS);
    while (!has_reached(m, stop)) {
        if (++m->work.steps > m->max_steps) fail(m, STEP_LIMIT, -1);
        if (count_recent(&crawling_steps, m->t, crawl_window) > max_crawl) fail(m, STEP_VANISHES, -1);
        StepEnd end = m->status ? PLAIN_END : find_step(m, stop);
        if (m->status || accept_step(m, end)) return 0;
        if (end == EVENT_END) return 1;
    }
    m->work.steps = 0;
    return is_timed;
}

/* Reads the instance for an advance to t, and lets a change of the inputs or the states act. */
static model_status begin_advance(model_instance *m, double t)
{
    model_work *w = &m->work;
    if (m->status) return m->status;
    if (!(isfinite(t) && t >= m->t - 2 * same_instant(w, t)))
        return set_status(m, MODEL_BAD_ARGUMENT, "", "time must go forward");
    load(m, w->held_u);
    int is_event_due = has_changed(m->u, w->held_u, NU);
    if (NG > 0) evaluate(w, SWITCHING);
    for (int i = 0; i < NG; i++) is_event_due |= w->values[running.distance[i]] + w->values[running.band[i]] <= 0;
    return is_event_due ? carry_out_event(m) : MODEL_OK;
}

void model_defaults(model_instance *m)
{
    memset(m, 0, sizeof *m);
    gather(m->p, exported_values, parameter_symbols, MODEL_NP);
    gather(m->u, exported_values, vector_symbols + AT_INPUTS, NU);
    gather(m->start, exported_values, start_symbols, MODEL_NS);
    copy(m->work.nominal, nominal, N);
    m->rtol = DEFAULT_RTOL;
    m->atol = DEFAULT_ATOL;
    m->max_step = INFINITY;
    m->max_steps = DEFAULT_MAX_STEPS;
    set_status(m, MODEL_BAD_ARGUMENT, "", "the instance is not initialized");
}

model_status model_initialize(model_instance *m, double t)
{
    model_work *w = &m->work;
    if (!(isfinite(t) && m->rtol > 0 && m->atol > 0 && m->max_step > 0))
        return set_status(m, MODEL_BAD_ARGUMENT, "", "time must be finite, and rtol, atol and max_step positive");
    memset(w, 0, sizeof *w);
    m->t = t;
    w->time_scale = TIME_SCALE;
    copy(w->nominal, nominal, N);
    copy(w->known_p, m->p, MODEL_NP);
    set_status(m, MODEL_OK, "", "");
    Failure failure = find_start(m);
    if (failure) return fail(m, failure, -1);
    carry_out_event(m);
    return store(m);
}

model_status model_advance(model_instance *m, double t)
{
    if (m->status) return m->status;
    begin_advance(m, t);
    while (!m->status && integrate(m, t)) carry_out_event(m);
    return store(m);
}

model_status model_advance_to_event(model_instance *m, double t, int *event_is_due)
{
    *event_is_due = 0;
    if (m->status) return m->status;
    if (!begin_advance(m, t)) *event_is_due = integrate(m, t);
    return store(m);
}

model_status model_outputs(model_instance *m, double *y)
{
    load(m, m->u);
    evaluate(&m->work, MOVING);
    gather(y, m->work.values, output_symbols, MODEL_NY);
    return all_finite(y, MODEL_NY) ? MODEL_OK : MODEL_SOLVE_FAILED;
}

int model_find(const model_variable *list, const char *name)
{
    for (int i = 0; list[i].name; i++) {
        if (!strcmp(list[i].name, name)) return i;
    }
    return -1;
}

void model_rhs(model_instance *m, double *f)
{
    load(m, m->u);
    evaluate(&m->work, RATES);
    gather(f, m->work.values, rate_symbols, N);
}

void model_jacobian(model_instance *m, double *entries)
{
    load(m, m->u);
    write_jacobian(&m->work, entries);
}

/* Far from the last solution, as the trial points of another integrator can be, Newton's method may leave the branch.
 * So the way from that solution is divided until each part keeps the signs of the determinants. */
static int follow_loops(model_work *w)
{
    enum { MAX_PARTS = 200 };
    double share = 0;
    double step = 1;
    copy(w->probe + NX, w->vector + NX, NZ);
    for (int part = 0; part < MAX_PARTS && share < 1 && step > RESOLUTION; part++) {
        double next = smaller(share + step, 1);
        for (int i = 0; i < NVECTOR; i++) {
            if (!is_tear(i)) w->probe[i] = w->vector[i] + (1 - next) * (w->solved[i] - w->vector[i]);
        }
        scatter(w->values, vector_symbols, w->probe, NVECTOR);
        if (solve_loops(w, &running.loops, NEW_JACOBIAN) && tear_off_branch(w) < 0) {
            gather(w->probe + NX, w->values, running.loops.tears, NZ);
            share = next;
            step *= 2;
        } else {
            step /= 4;
        }
    }
    return share >= 1;
}

model_status model_solve(model_instance *m)
{
    model_work *w = &m->work;
    if (NZ == 0) return MODEL_OK;
    load(m, m->u);
    if (!follow_loops(w)) {
        scatter(w->values, vector_symbols, w->vector, NVECTOR);
        if (!solve_loops(w, &running.loops, NEW_JACOBIAN)) return MODEL_SOLVE_FAILED;
    }
    gather(w->solved, w->values, vector_symbols, NVECTOR);
    copy(m->x + NX, w->solved + NX, NZ);
    return MODEL_OK;
}

void model_guards(model_instance *m, double *g)
{
    model_work *w = &m->work;
    load(m, m->u);
    evaluate(w, SWITCHING);
    for (int i = 0; i < NG; i++) {
        double distance = w->values[running.distance[i]];
        g[i] = fabs(distance) < NEVER ? distance + w->values[running.band[i]] : 1;
    }
}

model_status model_event(model_instance *m)
{
    model_work *w = &m->work;
    if (m->status) return m->status;
    /* The caller's integrator may move a Real input between events. Before this one, it was as last seen. */
    for (int i = 0; i < NU; i++) {
        if (is_real_input[i]) w->held_u[i] = w->vector[AT_INPUTS + i];
    }
    load(m, w->held_u);
    carry_out_event(m);
    return store(m);
}

model_status model_check(model_instance *m)
{
    if (m->status) return m->status;
    load(m, m->u);
    remember_branch(&m->work);
    return refuse_fall(m) ? m->status : run_checks(m);
}

model_status model_differentiate(model_instance *m, const model_direction *along, model_derivatives *result)
{
    load(m, m->u);
    return write_derivatives(&m->work, along, result) ? MODEL_OK : MODEL_SOLVE_FAILED;
}
