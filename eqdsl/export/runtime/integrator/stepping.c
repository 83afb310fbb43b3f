/* ---- Choosing the steps ---- */

#define SAFETY 0.9
#define MAX_GROWTH 6
#define MAX_SHRINKAGE 0.2
#define MAX_TREND 1.3
#define FIRST_STEP 1e-6      /* as a share of the way to the first stop */
#define SHORT_OF_KINK 0.999  /* a step is aimed at this share of the way to a kink, */
#define OVERREACH 1.01       /* and its polynomial is then followed this far */
#define SPOILED_REACH 0.9    /* a rejected step's polynomial is not trusted to place a kink beyond this */
#define MAX_TEAR_MOVE 0.1    /* between a tear's prediction and its solution, as a share of its size */
#define JUMP_TIME 1e-10      /* the share of the run in which a loop jumps to another branch, */
#define MAX_JUMP_DRIFT 1e-5  /* while the states move at most this share of their size */
#define MIN_JUMP 1e-3        /* and some tear at least this share */
#define MAX_UNDERSTATEMENT 1e4
enum { MAX_AIMS = 4, REJECTIONS_BEFORE_CARE = 3, CAREFUL_STEPS = 10 };

typedef enum { PLAIN_END, EVENT_END } StepEnd;

/* Solves the loops at the end of the step, and tests that they are still on their branch. */
static int follows_branch(model_instance *m)
{
    model_work *w = &m->work;
    if (NZ == 0) return 1;
    scatter(w->values, vector_symbols, w->next, NVECTOR);
    if (!solve_loops(w, &running.loops, NEW_JACOBIAN)) return 0;
    for (int i = NX; i < N; i++) {
        double solved = w->values[vector_symbols[i]];
        double predicted = w->careful_steps > 0 ? w->vector[i] : w->next[i];
        if (fabs(solved - predicted) > MAX_TEAR_MOVE * larger(tear_size(w, i), fabs(predicted))) return 0;
        w->polynomial[0][i] += solved - w->next[i];
        w->next[i] = solved;
    }
    int tear = tear_off_branch(w);
    if (tear < 0) return 1;
    /* Where two branches cross, the sign turns however short the step is, and the solution goes smoothly on. */
    if (w->h > larger(RESOLUTION * w->time_scale, 64 * rounding(w->next[AT_TIME]))) return 0;
    search_from(w, STEP_START);
    take_sample(w, &w->samples[TRIAL], 1);
    w->has_met_branch = !kink_switched(w, &w->samples[TRIAL]);
    w->meeting_time = m->t;
    w->meeting_tear = tear;
    return 1;
}

/* Where a loop cannot be followed, looks for a solution a moment later, and makes the way there a straight step.
 * If the tears jump on the way, their branch has ended; unless a kink switches there, which the modeller wrote. */
static int step_over_loop(model_instance *m, double stop)
{
    model_work *w = &m->work;
    w->h = smaller(larger(JUMP_TIME * w->time_scale, 64 * rounding(m->t)), stop - m->t);
    memset(w->polynomial, 0, sizeof w->polynomial);
    for (int i = 0; i < NVECTOR; i++) {
        if (!is_tear(i)) w->polynomial[0][i] = w->h * w->first_rates[i];
        if (i < NX && !(fabs(w->polynomial[0][i]) <= MAX_JUMP_DRIFT * (fabs(w->vector[i]) + w->nominal[i]))) return 0;
    }
    interpolate(w, 1, w->next);
    scatter(w->values, vector_symbols, w->next, NVECTOR);
    if (!search_loops(w, &running.loops)) return 0;
    gather(w->next, w->values, vector_symbols, NVECTOR);
    int tear = -1;
    for (int i = N - 1; i >= NX; i--) {
        if (fabs(w->next[i] - w->vector[i]) > MIN_JUMP * tear_size(w, i)) tear = i - NX;
    }
    w->has_met_branch = 0;
    remember_branch(w);
    search_from(w, STEP_START);
    evaluate(w, SWITCHING);
    read_sample(w, &w->samples[AFTER], 1);
    int is_written = kink_switched(w, &w->samples[AFTER]) || was_at_kink(w, &w->samples[AFTER]);
    if (tear >= 0 && !is_written) give_notice(m, LOOP_JUMPS, tear);
    w->end = 1;
    w->next_h = w->h;
    return 1;
}

/* By how many times `inner_error` has just understated an error, since the step's Jacobian no longer holds there.
 *
 * A step that starts at a kink may have the Jacobian of a very steep side, which damps every defect. The error that
 * was found is the first correction of Newton's method, so a second one shows how slowly that converges. */
static double understatement(model_instance *m, double error)
{
    model_work *w = &m->work;
    double *before = w->stage[0]; /* the stages have served their purpose */
    double *change = w->stage[1];
    if (!evaluate_rates(w, w->probe, before)) return 1;
    for (int i = 0; i < N; i++) w->probe[i] += w->defect[i];
    if (!evaluate_rates(w, w->probe, change)) return 1;
    for (int i = 0; i < NVECTOR; i++) {
        change[i] -= before[i];
        if (i < NX) change[i] -= w->defect[i] / (GAMMA * w->h);
    }
    solve_linear(w, &step_matrix, &w->step_factors, change, change);
    for (int i = 0; i < N; i++) change[i] += w->defect[i];
    double contraction = error_norm(m, change) / error;
    return 1 / larger(1 - contraction, 1 / MAX_UNDERSTATEMENT);
}

/* Tries a step of w->h, and returns its error, where 1 is the tolerance. NaN if the step has no finite end. */
static double step_error(model_instance *m)
{
    if (!try_step(&m->work)) return NAN;
    double error = end_error(m);
    if (error > 1) return error;
    double inner = inner_error(m, 0.5);
    int starts_at_switch = NKINKS > 0 && m->work.end != 1;
    if (starts_at_switch && inner <= 1 && inner * MAX_UNDERSTATEMENT > 1) inner *= understatement(m, inner);
    return larger(error, inner);
}

static double shortened_step(const model_work *w, double error)
{
    return w->h * larger(SAFETY * pow(error, -0.2), MAX_SHRINKAGE);
}

static StepEnd end_after_switch(const model_work *w)
{
    return count_switched(w, &w->samples[AFTER], 0, NG) ? EVENT_END : PLAIN_END;
}

/* Moves the end of the step to just past the switch that was found. The loops may jump there. */
static StepEnd end_at_switch(model_work *w, double stop)
{
    w->end = w->samples[AFTER].fraction;
    if (!solve_at(w, w->end)) search_loops(w, &running.loops);
    gather(w->next, w->values, vector_symbols, NVECTOR);
    w->next[AT_TIME] = smaller(w->next[AT_TIME], stop);
    if (NZ > 0 && solve_loops(w, &running.loops, NEW_JACOBIAN)) remember_branch(w);
    return end_after_switch(w);
}

/* What is learnt from the attempts at one step. */
typedef struct {
    double first_h;
    double aim; /* the length that ends just short of a kink, or infinity */
    int aims, rejections;
    int tear_rejections; /* those that the states alone would not have caused */
    int loops_failed;
} Attempts;

/* The rates are not smooth across a kink, or the edge of a pulse, so the step is taken again to just short of it.
 * Returns 0 if that is no use, or if the kink lies beyond the fraction `reach`. */
static int aim_at_kink(const model_work *w, Attempts *attempts, double reach)
{
    if (w->samples[BEFORE].fraction >= reach) return 0;
    double aim = SHORT_OF_KINK * w->samples[BEFORE].fraction * w->h;
    if (attempts->aims == MAX_AIMS || aim < 64 * rounding(w->vector[AT_TIME]) || aim < 1e-9 * w->h) return 0;
    attempts->aims++;
    attempts->aim = aim;
    return 1;
}

/* Where a loop is singular or not smooth, its tears cannot be predicted. Then careful steps solve it at each stage. */
static void reject_step(model_work *w, Attempts *attempts, double error)
{
    w->next_h = shortened_step(w, error);
    attempts->aim = INFINITY;
    attempts->rejections++;
    if (NZ > 0 && w->careful_steps == 0 && w->tears_limit && ++attempts->tear_rejections == REJECTIONS_BEFORE_CARE) {
        w->careful_steps = CAREFUL_STEPS;
        w->next_h = attempts->first_h;
    }
}

/* After a step is accepted. One that was cut short of what the error allows says little about the next.
 *
 * Where the error has been falling from step to step, as while a transient dies away, it is expected to go on doing so
 * (Gustafsson, ACM TOMS 20, 1994). */
static void plan_next_step(model_work *w, const Attempts *attempts, double error, int was_cut)
{
    double ideal = SAFETY * w->h * pow(larger(error, 1e-10), -0.2);
    double trend = w->ideal_h > 0 ? smaller(larger(ideal / w->ideal_h, 1 / MAX_TREND), MAX_TREND) : 1;
    double proposed = smaller(ideal * (was_cut ? 1 : trend), w->h * (attempts->rejections > 0 ? 1.2 : MAX_GROWTH));
    w->next_h = was_cut ? larger(w->next_h, proposed) : proposed;
    w->ideal_h = was_cut ? 0 : ideal;
    if (w->is_after_break && !was_cut) w->h_after_break = proposed;
    w->is_after_break = 0;
}

/* A jump in the inputs, or an event, often sets off the same fast transient as the one before did. */
static void expect_break(model_work *w)
{
    if (w->h_after_break > 0) w->next_h = smaller(w->next_h, w->h_after_break);
    w->ideal_h = 0;
}

/* Finds the next step towards `stop`, which ends early where something switches. Leaves its polynomial, the fraction
 * w->end at which it ends, and the point there in w->next. If there is no step, the run has ended. */
static StepEnd find_step(model_instance *m, double stop)
{
    model_work *w = &m->work;
    double left = stop - m->t;
    if (w->next_h == 0) w->next_h = w->stride = larger(FIRST_STEP * left, 64 * rounding(stop));
    if (w->is_after_break) expect_break(w);
    Attempts attempts = {.first_h = smaller(w->next_h, left), .aim = INFINITY};
    linearize(w);
    sample_start(w);
    for (;;) {
        double free_h = smaller(w->next_h, m->max_step);
        if (free_h < larger(rounding(m->t) / 2, 1e-100)) {
            if (NZ > 0 && step_over_loop(m, stop)) return end_after_switch(w);
            fail(m, attempts.loops_failed ? BRANCH_ENDS : STEP_VANISHES, -1);
            return PLAIN_END;
        }
        int is_aimed = attempts.aim <= free_h;
        int is_last = !is_aimed && 1.01 * free_h >= left;
        w->h = is_last ? left : smaller(free_h, attempts.aim);
        w->tears_limit = 1;
        double error = step_error(m);
        attempts.loops_failed |= w->careful_steps > 0 && !isfinite(error);
        if (error <= 1 && !follows_branch(m)) {
            error = INFINITY;
            attempts.loops_failed = w->tears_limit = 1;
        }
        if (!(error <= 1)) {
            int is_kinked = !isnan(error) && find_spoiling_kink(w) && aim_at_kink(w, &attempts, SPOILED_REACH);
            if (is_kinked) w->next_h = larger(shortened_step(w, error), attempts.aim);
            else reject_step(w, &attempts, error);
            continue;
        }
        int has_switch = find_ending_switch(m, is_aimed ? smaller(OVERREACH, left / w->h) : 1);
        /* Only the error test of a step sees the foot of a pulse, so no polynomial is followed on into that. */
        if (has_switch && w->samples[AFTER].fraction > 1 && is_at_edge(w, &w->samples[AFTER])) has_switch = 0;
        double smooth_end = has_switch ? w->samples[BEFORE].fraction : 1;
        if (!resolves_pulses(w, smooth_end)) {
            w->next_h = smooth_end * w->h / 3;
            attempts.aim = INFINITY;
            attempts.rejections++;
            continue;
        }
        int ends_at_bend = has_switch && (kink_switched(w, &w->samples[AFTER]) || is_at_edge(w, &w->samples[AFTER]));
        if (ends_at_bend && aim_at_kink(w, &attempts, 1)) continue;
        plan_next_step(w, &attempts, error, is_aimed || is_last);
        if (has_switch) return end_at_switch(w, stop);
        remember_branch(w);
        w->end = 1;
        if (is_last) w->next[AT_TIME] = stop;
        return PLAIN_END;
    }
}

/* Moves to the end of the step that was found. */
static model_status accept_step(model_instance *m, StepEnd end)
{
    model_work *w = &m->work;
    copy(w->vector, w->next, NVECTOR);
    scatter(w->values, vector_symbols, w->vector, NVECTOR);
    m->t = w->vector[AT_TIME];
    for (int i = NX; i < N; i++) w->peak[i] = larger(fabs(w->vector[i]), w->peak[i]);
    if (w->careful_steps > 0) w->careful_steps--;
    /* Branches also meet where they end, so this is said only once the run has got clear of the point. */
    if (w->has_met_branch && m->t - w->meeting_time > RETURN_PROBE * w->time_scale)
        give_notice(m, BRANCHES_MEET, w->meeting_tear);
    if (refuse_fall(m) || end == EVENT_END || m->t >= m->next_time) return m->status;
    return run_checks(m);
}

static void set_time(model_instance *m, double t)
{
    m->t = t;
    m->work.vector[AT_TIME] = t;
    m->work.values[vector_symbols[AT_TIME]] = t;
}

/* Whether the next event on time comes before t, or with it. */
static int is_timed_event_first(const model_instance *m, double t)
{
    return m->next_time <= t + same_instant(&m->work, t);
}

/* Goes to `stop` without a step, if it is too near for one. */
static int has_reached(model_instance *m, double stop)
{
    if (stop - m->t > rounding(stop)) return 0;
    set_time(m, larger(m->t, stop));
    return 1;
}
