/* ---- Solving algebraic loops ----
 *
 * Newton's method on the tears, damped by the natural monotonicity test (Deuflhard, Newton Methods for Nonlinear
 * Problems, 2004). The residuals are evaluated torn: every other unknown of a loop is computed from the tears. The
 * Jacobian is not torn: it has a row for each of those unknowns too, which keeps it sparse.
 */

enum { MAX_NEWTON_ITERATIONS = 100, MAX_CREEPS = 3, MAX_LEAPS = 6 };
#define NEWTON_RTOL 1e-10
#define NEWTON_ATOL 1e-15       /* as a share of the nominal value */
#define NEWTON_NOISE 1e-7       /* a step this short that does not help is put down to rounding */
#define MIN_DAMPING 1e-14
#define CREEPING 1e-2           /* a damping below this makes little headway */
#define MAX_LEAP 0.1            /* as a share of the tears' size */
#define GOOD_CONTRACTION 0.05   /* the factors are kept while each step is at most this share of the one before */

typedef enum { NEW_JACOBIAN, EARLIER_JACOBIAN } JacobianAge;

static double tear_nominal(const model_work *w, const Loops *loops, int i)
{
    double nominal = loops->nominals[i] < 0 ? 0 : fabs(w->values[loops->nominals[i]]);
    return nominal > 0 ? nominal : 1;
}

/* The largest element of a step, as a share of its tear's size. NaN if one is NaN. */
static double newton_norm(const model_work *w, const Loops *loops, const double *step)
{
    double norm = 0;
    for (int i = 0; i < loops->count; i++) {
        double share = step[i] / larger(fabs(w->newton_point[i]), tear_nominal(w, loops, i));
        norm += share * share;
    }
    return sqrt(norm);
}

static int is_negligible(const model_work *w, const Loops *loops, const double *step)
{
    for (int i = 0; i < loops->count; i++) {
        double allowed = NEWTON_RTOL * fabs(w->newton_point[i]) + NEWTON_ATOL * tear_nominal(w, loops, i);
        if (!(fabs(step[i]) <= allowed)) return 0;
    }
    return 1;
}

/* Puts the tears at newton_point + damping*newton_step. */
static void move_tears(model_work *w, const Loops *loops, double damping)
{
    for (int i = 0; i < loops->count; i++) {
        w->values[loops->tears[i]] = w->newton_point[i];
        if (damping > 0) w->values[loops->tears[i]] += damping * w->newton_step[i];
    }
    evaluate(w, loops->inside);
}

static void find_newton_step(model_work *w, const Loops *loops, double *step)
{
    gather(step, w->values, loops->residuals, loops->count);
    solve_linear(w, loops->matrix, &w->loop_factors, step, step);
}

static int factorize_loops(model_work *w, const Loops *loops)
{
    differentiate(w, loops->inside);
    w->is_linearized = 0;
    return factorize(w, loops->matrix, &w->loop_factors);
}

typedef struct {
    int creeps; /* heavily damped steps since the last leap */
    int leaps;
} Corners;

/* Goes along newton_step as far as makes the next step shorter, which is left in newton_next.
 * Returns the share of the step that was taken, or 0 if none of at least `least` helps.
 *
 * At a corner, the slope behind it may be so different that no damping passes the test. So a few times, a
 * step across is taken all the same, and the next Jacobian is that of the other side. */
static double damped_move(model_work *w, const Loops *loops, double norm, double least, Corners *corners)
{
    for (double damping = 1; damping >= least; damping /= damping > CREEPING ? 2 : 8) {
        move_tears(w, loops, damping);
        find_newton_step(w, loops, w->newton_next);
        double remaining = newton_norm(w, loops, w->newton_next);
        if (remaining <= (1 - damping / 4) * norm) {
            corners->creeps += damping < CREEPING;
            return damping;
        }
        int is_flatter = damping == 1 && remaining < norm;
        int is_steeper = damping < CREEPING && corners->creeps >= MAX_CREEPS;
        if (norm < NEWTON_NOISE) is_steeper = damping < 2 * least && remaining > 4 * norm;
        int may_leap = least < 1 && corners->leaps < MAX_LEAPS && isfinite(remaining) && damping * norm < MAX_LEAP;
        if (may_leap && (is_flatter || is_steeper)) {
            corners->creeps = 0;
            corners->leaps++;
            return damping;
        }
    }
    move_tears(w, loops, 0);
    return 0;
}

/* Starts from the tears in w->values. Returns 0 if there is no solution near them. */
static int solve_loops(model_work *w, const Loops *loops, JacobianAge age)
{
    if (loops->count == 0) return 1;
    int needs_jacobian = age == NEW_JACOBIAN || w->loop_factors.matrix != loops->matrix->number;
    Corners corners = {0, 0};
    evaluate(w, loops->before | loops->inside);
    if (!needs_jacobian) find_newton_step(w, loops, w->newton_step);
    for (int iteration = 0; iteration < MAX_NEWTON_ITERATIONS; iteration++) {
        gather(w->newton_point, w->values, loops->tears, loops->count);
        if (needs_jacobian) {
            if (!factorize_loops(w, loops)) return 0;
            find_newton_step(w, loops, w->newton_step);
        }
        if (is_negligible(w, loops, w->newton_step)) {
            move_tears(w, loops, 1);
            return 1;
        }
        double norm = newton_norm(w, loops, w->newton_step);
        double least = MIN_DAMPING;
        if (norm < NEWTON_NOISE) least = 0.2;
        if (!needs_jacobian) least = 1;
        double damping = isfinite(norm) ? damped_move(w, loops, norm, least, &corners) : 0;
        if (damping == 0 && needs_jacobian) return norm < NEWTON_NOISE;
        needs_jacobian = damping < 1 || newton_norm(w, loops, w->newton_next) > GOOD_CONTRACTION * norm;
        copy(w->newton_step, w->newton_next, loops->count);
    }
    return 0;
}

/* For a guess that may be poor, as after an event: tries it, and then others at growing distances on either side.
 * A failure leaves the guess in place. */
static int search_loops(model_work *w, const Loops *loops)
{
    static const double offsets[] = {0, 1e-3, 1, -1e-3, -1, 30, -30, 1e3, -1e3};
    gather(w->guess, w->values, loops->tears, loops->count);
    for (size_t attempt = 0; attempt < sizeof offsets / sizeof *offsets; attempt++) {
        for (int i = 0; i < loops->count; i++) {
            double size = larger(fabs(w->guess[i]), tear_nominal(w, loops, i));
            double uneven = 0.75 + 0.25 * cos(i); /* so that equal guesses do not stay equal */
            w->values[loops->tears[i]] = w->guess[i] + offsets[attempt] * size * uneven;
        }
        if (solve_loops(w, loops, NEW_JACOBIAN)) return 1;
    }
    scatter(w->values, loops->tears, w->guess, loops->count);
    return 0;
}

/* Neighbouring solutions of a loop have determinants of opposite sign, so a change of sign reveals a leap.
 * Returns a tear of a loop whose sign has changed, or -1. */
static int tear_off_branch(const model_work *w)
{
    const Matrix *a = running.loops.matrix;
    for (int block = 0; block < a->blocks; block++) {
        if (w->branch[block] * w->loop_factors.sign[block] >= 0) continue;
        int tear = NZ - 1;
        while (tear > 0 && (a->column_of_unknown[tear] < a->block_start[block] ||
                            a->column_of_unknown[tear] >= a->block_start[block + 1]))
            tear--;
        return tear;
    }
    return -1;
}

static void remember_branch(model_work *w)
{
    memcpy(w->branch, w->loop_factors.sign, (size_t)running.loops.matrix->blocks);
}
