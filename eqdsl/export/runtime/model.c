/* ---- The time loop, and the rest of the interface ---- */

enum { MAX_STEPS = 1000000 }; /* between two outputs or time events */

/* Takes one step towards `stop`, which ends early at a state event. */
static model_status step(model_instance *m, double stop)
{
    model_work *w = &m->work;
    double left = stop - m->t, aim = left, part = NO_EVENT, h;
    int aimed = 0, growth = 6;
    linearize(m);
    for (;;) {
        h = fmin(w->h, m->max_step);
        if (h < fmax(rounding(m->t) / 4, 1e-100))
            return end_run(m, MODEL_STEP_FAILED, "",
                           "the step size shrank to nothing: the solution ends, or grows without bound");
        int cut = 1.01 * h >= aim;
        if (cut) h = aim;
        /* The unknowns of a loop may jump inside noEvent, and no step is short enough for that. */
        double error = try_step(m, h) ? step_error(m, h > 1e-9 * fabs(stop) ? N : NX) : INFINITY;
        if (error <= 1 && !solve_loops(m, m->t + h, w->next)) error = INFINITY;
        double wanted = h * fmin(growth, fmax(0.2, 0.9 * pow(error, -0.2)));
        w->h = cut && error <= 1 ? fmax(w->h, wanted) : wanted;
        if (error > 1) {
            growth = 1;
            continue;
        }
        part = earliest_due(m, h);
        if (part * (1 - part) < 1e-3 || aimed++) break;
        /* The middle of a step is less accurate than its end, so it is taken again to just past the event. */
        aim = part * h * 1.0005;
    }
    if (part != NO_EVENT) due_at(m, h, part, w->g[1]);
    copy(m->x, part == NO_EVENT ? w->next : w->probe, N);
    m->t = part >= 1 && h == left ? stop : fmin(m->t + fmin(part, 1) * h, stop);
    if (part != NO_EVENT || m->t >= m->next_time) return model_event(m);
    return model_check(m);
}

model_status model_advance(model_instance *m, double t)
{
    model_work *w = &m->work;
    if (m->status) return m->status;
    double same_instant = SAME_TIME * (fabs(t) + TIME_SCALE);
    if (!(isfinite(t) && t >= m->t - 2 * same_instant))
        return end_run(m, MODEL_BAD_ARGUMENT, "", "time must go forward");
    for (int i = 0; i < NU; i++)
        if (m->u[i] != w->held_u[i] && model_event(m)) return m->status;
    if (w->h == 0) w->h = w->stride = t > m->t ? fmax(1e-6 * (t - m->t), 8 * rounding(t)) : 0;
    for (long steps = 0; !m->status; steps++) {
        int timed = m->next_time <= t + same_instant;
        double stop = timed ? m->next_time : t;
        if (stop - m->t > rounding(stop)) {
            if (steps > MAX_STEPS) return end_run(m, MODEL_STEP_FAILED, "", "the steps are too short to get on");
            if (!step(m, stop) && m->t == stop) steps = 0;
        } else {
            m->t = fmax(m->t, stop);
            if (!timed) break;
            model_event(m);
        }
    }
    return m->status;
}

void model_defaults(model_instance *m)
{
    copy(m->p, default_p, MODEL_NP);
    copy(m->u, default_u, NU);
    m->rtol = DEFAULT_RTOL;
    m->atol = DEFAULT_ATOL;
    m->max_step = INFINITY;
    m->warn = 0;
    m->context = 0;
    m->t = 0;
    end_run(m, MODEL_BAD_ARGUMENT, "", "the instance is not initialized");
}

model_status model_initialize(model_instance *m, double t)
{
    model_work *w = &m->work;
    m->t = w->start = w->crowd_start = t;
    w->h = w->crowd = 0;
    for (int i = 0; i < NG; i++) w->returns[i] = 0;
    for (int i = 0; i < MODEL_NC; i++) w->warned[i] = 0;
    if (!(isfinite(t) && m->rtol > 0 && m->atol > 0 && m->max_step > 0))
        return end_run(m, MODEL_BAD_ARGUMENT, "", "time must be finite, and rtol, atol and max_step positive");
    end_run(m, MODEL_OK, "", "");
    return restart(m, model_f_initialize, "the initial equations have no solution");
}

model_status model_outputs(model_instance *m, double *y)
{
    call(m, model_f_outputs, m->t, m->x, y, 0);
    return all_finite(y, MODEL_NY) ? MODEL_OK : MODEL_SOLVE_FAILED;
}

void model_rhs(model_instance *m, double *f)
{
    call(m, model_f_rhs, m->t, m->x, f, 0);
}

void model_jacobian(model_instance *m, double *entries)
{
    call(m, model_f_jacobian, m->t, m->x, entries, 0);
}

void model_guards(model_instance *m, double *g)
{
    call(m, model_f_guards, m->t, m->x, g, 0);
}

model_status model_solve(model_instance *m)
{
    return solve_loops(m, m->t, m->x) ? MODEL_OK : MODEL_SOLVE_FAILED;
}

int model_find(const model_variable *list, const char *name)
{
    for (int i = 0; list[i].name; i++)
        if (!strcmp(list[i].name, name)) return i;
    return -1;
}
