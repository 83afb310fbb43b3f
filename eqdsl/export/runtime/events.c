/* ---- Carrying out events, and noticing when they pile up ---- */

enum { MAX_RETURNS = 20, CROWD = 1000 };

/* A rebound too weak to cross back over its threshold is the last of infinitely many: a ball would fall through. */
static model_status refuse_fall(model_instance *m)
{
    model_work *w = &m->work;
    if (w->rebound < 0) return MODEL_OK;
    model_guards(m, w->g[0]);
    if (!(w->g[0][w->rebound] > 1000 * w->rebound_depth)) return MODEL_OK;
    m->t = w->rebound_time;
    return end_run(m, MODEL_EVENTS_ACCUMULATE, guard_places[w->rebound],
                   "events accumulate: this condition comes true ever sooner");
}

model_status model_check(model_instance *m)
{
    model_work *w = &m->work;
    if (m->status || refuse_fall(m)) return m->status;
    call(m, model_f_checks, m->t, m->x, w->holds, 0);
    for (int i = 0; i < MODEL_NC; i++) {
        if (w->holds[i]) continue;
        if (checks[i].status == MODEL_OK) {
            if (w->warned[i]) continue;
            if (m->warn) m->warn(m->context, m->t, checks[i].place, checks[i].message);
            /* Once for an assert, however many components share it. */
            for (int j = 0; j < MODEL_NC; j++) w->warned[j] |= !strcmp(checks[i].place, checks[j].place);
        } else if (m->status == MODEL_OK || m->status == MODEL_TERMINATED) {
            end_run(m, checks[i].status, checks[i].place, checks[i].message);
        }
    }
    return m->status;
}

/* Runs the initialisation or the event iteration, and goes on from its result.
 * Leaves the guards in g[0], and in g[1] what they would be had the discrete values stayed. */
static model_status restart(model_instance *m, generated *iteration, const char *failure)
{
    model_work *w = &m->work;
    if (call(m, iteration, m->t, m->x, w->solved, 0) || !all_finite(w->solved, N + ND))
        return end_run(m, MODEL_SOLVE_FAILED, "", failure);
    copy(m->x, w->solved, N);
    model_guards(m, w->g[1]);
    copy(m->d, w->solved + N, ND);
    copy(w->held_u, m->u, NU);
    call(m, model_f_guards, m->t, m->x, w->g[0], &m->next_time);
    if (!(m->next_time > m->t)) m->next_time = INFINITY;
    w->rebound = -1;
    return model_check(m);
}

/* Looks for conditions that have just switched at their threshold, and head straight back over it. */
static void watch_returns(model_instance *m, int was_reset)
{
    model_work *w = &m->work;
    const double h = 1e-8 * TIME_SCALE, *now = w->g[0], *unswitched = w->g[1], *soon = w->g[2];
    model_rhs(m, w->probe);
    for (int i = 0; i < N; i++) w->probe[i] = m->x[i] + (i < NX ? h * w->probe[i] : 0);
    solve_loops(m, m->t + h, w->probe);
    call(m, model_f_guards, m->t + h, w->probe, w->g[2], 0);
    for (int i = 0; i < NG; i++) {
        if (unswitched[i] > 0) continue;
        double hysteresis = now[i] + unswitched[i];
        int returns = now[i] < 100 * hysteresis && soon[i] < now[i] - 1e-4 * hysteresis;
        if (returns && was_reset) w->rebound = i, w->rebound_depth = now[i], w->rebound_time = m->t;
        w->returns[i] = returns && !was_reset ? w->returns[i] + 1 : 0;
        if (w->returns[i] > MAX_RETURNS)
            end_run(m, MODEL_EVENTS_ACCUMULATE, guard_places[i],
                    "events chatter: this condition switches back as soon as it has switched");
    }
}

model_status model_event(model_instance *m)
{
    model_work *w = &m->work;
    if (m->status || refuse_fall(m)) return m->status;
    model_guards(m, w->g[0]);
    int guard = first_due(w->g[0]), was_reset = 0;
    copy(w->next, m->x, NX);
    /* A long step would damp a fast transient unseen, along with any event in it. */
    w->h = fmin(w->h, fmax(1e-7 * TIME_SCALE, 1e3 * rounding(m->t)));
    if (restart(m, model_f_event, "the equations have no solution after an event") || guard < 0) return m->status;
    if (m->t - w->crowd_start > 1e-6 * (m->t - w->start)) w->crowd_start = m->t, w->crowd = 0;
    if (++w->crowd > CROWD)
        return end_run(m, MODEL_EVENTS_ACCUMULATE, guard_places[guard], "events accumulate or chatter");
    for (int i = 0; i < NX; i++) was_reset |= m->x[i] != w->next[i];
    watch_returns(m, was_reset);
    return m->status;
}
