/* ---- Finding what switches inside a step ----
 *
 * The error test sees the equations at a few points only, and sees conditions not at all. So every switching function
 * is sampled on the step's polynomial, with a stride of its own, which shrinks until no function bends enough to
 * hide a change of sign between two samples. The first change of sign ends the step.
 *
 * In order, the functions are: the guards of the conditions, the margins of the checks, the kinks and jumps that
 * make no event, the edges of smooth pulses, and the phases of sines and cosines.
 */

typedef struct model_sample Sample;

enum {
    FIRST_MARGIN = NG,
    FIRST_KINK = FIRST_MARGIN + NMARGINS,
    FIRST_PULSE = FIRST_KINK + NKINKS,
    FIRST_PHASE = FIRST_PULSE + NPULSES,
    NSWITCHING = MODEL_NSWITCHING
};

/* The places in work.samples. A stride has four, and a change of sign lies between BEFORE and AFTER. */
enum { LEFT, EARLY, LATE, RIGHT, BEFORE, AFTER, TRIAL, STEP_START };

/* Where a stride is sampled. The gaps are uneven, so that no period fits all of them. */
#define EARLY_SHARE 0.3542
#define LATE_SHARE 0.7071
enum { NOISY_STRIDES = 5 }; /* a function that bends in so many of the shortest strides in a row is rounding noise */

/* Reads the functions from w->values. One in a branch that is not taken may be undefined, and is then NaN. */
static void read_sample(model_work *w, Sample *sample, double fraction)
{
    sample->fraction = fraction;
    for (int i = 0; i < NSWITCHING; i++) {
        double value = w->values[switching_symbols[i]];
        sample->value[i] = fabs(value) < NEVER ? value : NAN;
    }
    for (int i = 0; i < NG; i++) sample->value[i] += w->values[running.band[i]];
    for (int i = FIRST_KINK; i < FIRST_PHASE; i++) {
        double size = fabs(sample->value[i]);
        if (w->side[i] == 0 && size > w->margin[i]) w->side[i] = sample->value[i] > 0 ? 1 : -1;
    }
}

/* Positive until function i has switched. */
static double slack(const model_work *w, const Sample *sample, int i)
{
    double value = w->side[i] * sample->value[i];
    return i < FIRST_KINK ? value : value + w->margin[i];
}

static int has_switched(const model_work *w, const Sample *sample, int i)
{
    return w->side[i] != 0 && slack(w, sample, i) <= 0;
}

static int any_switched(const model_work *w, const Sample *sample, int end)
{
    for (int i = 0; i < end; i++) {
        if (has_switched(w, sample, i)) return 1;
    }
    return 0;
}

/* From w->values at the start of a step. A kink that is on its threshold takes the side to which it first moves. */
static void begin_watching(model_work *w)
{
    for (int i = FIRST_KINK; i < FIRST_PHASE; i++) {
        double size = fabs(w->values[switching_symbols[i]]);
        if (size < NEVER) w->margin[i] = larger(BAND_AT_ZERO * size, w->margin[i]);
        w->side[i] = 0;
    }
    read_sample(w, &w->samples[STEP_START], 0);
    for (int i = 0; i < NG; i++) w->side[i] = 1;
    for (int i = FIRST_MARGIN; i < FIRST_KINK; i++) w->side[i] = !(w->samples[STEP_START].value[i] <= 0);
}

/* Puts the point at a fraction of the step into w->values, with the loops solved if they can be. */
static int solve_at(model_work *w, double fraction)
{
    interpolate(w, fraction, w->probe);
    scatter(w->values, vector_symbols, w->probe, NVECTOR);
    if (solve_loops(w, &running.loops, EARLIER_JACOBIAN)) return 1;
    scatter(w->values, vector_symbols, w->probe, NVECTOR);
    return 0;
}

static void take_sample(model_work *w, Sample *sample, double fraction)
{
    if (GUARDS_NEED_LOOPS || w->careful_steps > 0) {
        solve_at(w, fraction);
    } else {
        interpolate(w, fraction, w->probe);
        scatter(w->values, vector_symbols, w->probe, NVECTOR);
    }
    evaluate(w, SWITCHING);
    read_sample(w, sample, fraction);
}

/* The share of the bracket at which the first function would switch, if all were straight. */
static double secant_share(const model_work *w, double weight)
{
    double share = 1;
    for (int i = 0; i < FIRST_PHASE; i++) {
        if (!has_switched(w, &w->samples[AFTER], i)) continue;
        double before = weight * slack(w, &w->samples[BEFORE], i);
        double own = before / (before - slack(w, &w->samples[AFTER], i));
        share = smaller(own >= 0 ? own : 0.5, share);
    }
    return share;
}

/* Closes the bracket on the first change of sign, by the Illinois method for several functions at once (Hiebert and
 * Shampine, Sandia report SAND80-0180). Every fourth trial bisects, for functions that jump. */
static void locate_switch(model_work *w)
{
    Sample *before = &w->samples[BEFORE];
    Sample *after = &w->samples[AFTER];
    double weight = 1;
    int last_moved = 0;
    for (int trial = 1; ; trial++) {
        double width = after->fraction - before->fraction;
        double least = larger(rounding(w->vector[AT_TIME]) / (4 * w->h), DBL_EPSILON * larger(after->fraction, 1e-6));
        if (width <= 2 * least) return;
        double share = trial % 4 == 0 ? 0.5 : secant_share(w, weight);
        double offset = smaller(larger(share * width, least), width - least);
        take_sample(w, &w->samples[TRIAL], before->fraction + offset);
        int moved = any_switched(w, &w->samples[TRIAL], FIRST_PHASE) ? AFTER : BEFORE;
        w->samples[moved] = w->samples[TRIAL];
        if (moved != last_moved) weight = 1;
        else weight *= moved == AFTER ? 0.5 : 2;
        last_moved = moved;
    }
}

/* How far function i strays from the straight line across the stride. */
static double bend(const Sample *stride, int i)
{
    double left = stride[LEFT].value[i];
    double change = stride[RIGHT].value[i] - left;
    double early = fabs(stride[EARLY].value[i] - left - EARLY_SHARE * change);
    double late = fabs(stride[LATE].value[i] - left - LATE_SHARE * change);
    return larger(early, late);
}

/* A function is resolved if it is too far from zero for its bend to reach it, or nearly straight. */
static int is_resolved(const model_work *w, int i)
{
    const Sample *stride = w->samples;
    double change = fabs(stride[RIGHT].value[i] - stride[LEFT].value[i]);
    if (i >= FIRST_PHASE) return !(change * EARLY_SHARE + bend(stride, i) > MAX_PHASE_STEP);
    double distance = INFINITY;
    for (int k = LEFT; k <= RIGHT; k++) distance = smaller(fabs(stride[k].value[i]), distance);
    return !(DIP_SAFETY * (bend(stride, i) - w->margin[i]) > larger(distance, change));
}

static int all_resolved(const model_work *w, int first, int end)
{
    for (int i = first; i < end; i++) {
        if (!is_resolved(w, i)) return 0;
    }
    return 1;
}

/* After a stride that cannot be made shorter. A jump spoils one such stride, and rounding noise all of them. */
static void learn_noise(model_work *w)
{
    for (int i = 0; i < FIRST_PHASE; i++) {
        w->rough_strides[i] = is_resolved(w, i) ? 0 : w->rough_strides[i] + 1;
        if (w->rough_strides[i] < NOISY_STRIDES) continue;
        w->margin[i] = larger(2 * bend(w->samples, i), w->margin[i]);
        w->rough_strides[i] = 0;
    }
}

/* Samples from LEFT to a fraction of the step. If something switches on the way, brackets it and returns 1. */
static int sample_stride(model_work *w, double end)
{
    static const double shares[] = {[EARLY] = EARLY_SHARE, [LATE] = LATE_SHARE, [RIGHT] = 1};
    double width = end - w->samples[LEFT].fraction;
    for (int k = EARLY; k <= RIGHT; k++) {
        take_sample(w, &w->samples[k], end - (1 - shares[k]) * width);
        if (any_switched(w, &w->samples[k], FIRST_PHASE)) {
            w->samples[BEFORE] = w->samples[k - 1];
            w->samples[AFTER] = w->samples[k];
            return 1;
        }
    }
    return 0;
}

static double shortest_stride(const model_work *w)
{
    double length = smaller(RESOLUTION * w->time_scale, 1e-3 * w->h);
    return larger(length, 16 * rounding(w->vector[AT_TIME] + w->h));
}

/* Whether something switches before the fraction `reach` of the step. If so, BEFORE and AFTER enclose the first. */
static int find_first_switch(model_work *w, double reach)
{
    Sample *left = &w->samples[LEFT];
    double shortest = shortest_stride(w);
    int is_found = 0;
    *left = w->samples[STEP_START];
    while (NSWITCHING > 0 && left->fraction < reach) {
        double end = smaller(left->fraction + larger(w->stride, shortest) / w->h, reach);
        double length = (end - left->fraction) * w->h;
        if (sample_stride(w, end)) {
            locate_switch(w);
            is_found = 1;
            reach = w->samples[BEFORE].fraction; /* the way there may still hide an earlier one */
            continue;
        }
        if (!all_resolved(w, 0, NSWITCHING)) {
            w->stride = length / 3;
            if (length > 2 * shortest) continue;
            learn_noise(w);
        }
        *left = w->samples[RIGHT];
        w->stride = larger(w->stride, 2 * length);
    }
    return is_found;
}

/* A smooth pulse changes the rates, so the whole step up to `end` has to resolve it. */
static int resolves_pulses(model_work *w, double end)
{
    if (NPULSES == 0 || end * w->h <= 2 * shortest_stride(w)) return 1;
    w->samples[LEFT] = w->samples[STEP_START];
    take_sample(w, &w->samples[EARLY], EARLY_SHARE * end);
    take_sample(w, &w->samples[LATE], LATE_SHARE * end);
    take_sample(w, &w->samples[RIGHT], end);
    return all_resolved(w, FIRST_PULSE, FIRST_PHASE);
}

static int kink_switched(const model_work *w, const Sample *sample)
{
    for (int i = FIRST_KINK; i < FIRST_PULSE; i++) {
        if (has_switched(w, sample, i)) return 1;
    }
    return 0;
}

/* For a step that failed its error test: whether it ends beyond a kink. If so, BEFORE and AFTER enclose a switch. */
static int find_spoiling_kink(model_work *w)
{
    if (NKINKS == 0) return 0;
    w->samples[BEFORE] = w->samples[STEP_START];
    take_sample(w, &w->samples[AFTER], 1);
    if (!kink_switched(w, &w->samples[AFTER])) return 0;
    locate_switch(w);
    return 1;
}
