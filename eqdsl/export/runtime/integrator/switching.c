/* ---- Finding what switches inside a step ----
 *
 * The error test sees the equations at a few points only, and sees conditions not at all. So every switching function
 * is sampled on the step's polynomial, with a stride of its own, which shrinks until no function bends enough to
 * hide a change of sign between two samples. The first change of sign that matters ends the step.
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
#define AT_KINK 1e-3
#define ROUNDING_MARGIN (8 * DBL_EPSILON) /* of the largest size that a function has had */
enum { MAX_MILD_KINKS = 200 }; /* in one step */
enum { NOISY_STRIDES = 5 }; /* a function that bends in so many of the shortest strides of a step is rounding noise */

/* A kink that is on its threshold has no side, and takes the one to which it first moves. */
static void take_sides(model_work *w, const Sample *sample)
{
    for (int i = FIRST_KINK; i < FIRST_PHASE; i++) {
        if (w->side[i] == 0 && fabs(sample->value[i]) > w->margin[i]) w->side[i] = sample->value[i] > 0 ? 1 : -1;
    }
}

/* Reads the functions from w->values. One in a branch that is not taken may be undefined, and is then NaN. */
static void read_sample(model_work *w, Sample *sample, double fraction)
{
    sample->fraction = fraction;
    for (int i = 0; i < NSWITCHING; i++) {
        double value = w->values[switching_symbols[i]];
        sample->value[i] = fabs(value) < NEVER ? value : NAN;
    }
    for (int i = 0; i < NG; i++) sample->value[i] += w->values[running.band[i]];
}

/* Positive until function i has switched. */
static inline double slack(const model_work *w, const Sample *sample, int i)
{
    double value = w->side[i] * sample->value[i];
    return i < FIRST_KINK ? value : value + w->margin[i];
}

static inline int has_switched(const model_work *w, const Sample *sample, int i)
{
    return i < FIRST_KINK ? w->side[i] != 0 && slack(w, sample, i) <= 0 : slack(w, sample, i) < 0;
}

static int count_switched(const model_work *w, const Sample *sample, int first, int end)
{
    int count = 0;
    for (int i = first; i < end; i++) count += has_switched(w, sample, i);
    return count;
}

/* From w->values at the start of a step. A check that has already failed is not watched. */
static void sample_start(model_work *w)
{
    Sample *start = &w->samples[STEP_START];
    read_sample(w, start, 0);
    for (int i = 0; i < NG; i++) w->side[i] = 1;
    for (int i = FIRST_MARGIN; i < FIRST_KINK; i++) w->side[i] = !(start->value[i] <= 0);
    for (int i = FIRST_KINK; i < FIRST_PHASE; i++) {
        w->margin[i] = larger(ROUNDING_MARGIN * fabs(start->value[i]), w->margin[i]);
    }
}

/* Lets the search for switches begin at a sample. */
static void search_from(model_work *w, int sample)
{
    w->samples[LEFT] = w->samples[sample];
    if (sample == STEP_START) memset(w->rough_strides, 0, sizeof w->rough_strides);
    for (int i = FIRST_KINK; i < FIRST_PHASE; i++) w->side[i] = 0;
    take_sides(w, &w->samples[LEFT]);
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
    if (GUARDS_NEED_LOOPS || w->careful_steps > 0 || w->is_step_spoiled) {
        solve_at(w, fraction);
    } else {
        interpolate(w, fraction, w->probe);
        scatter(w->values, vector_symbols, w->probe, NVECTOR);
    }
    evaluate(w, SWITCHING);
    read_sample(w, sample, fraction);
    take_sides(w, sample);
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

/* APART is enough for a kink once no other function switches in its bracket. */
typedef enum { EXACTLY, APART, ROUGHLY } Precision;

/* Whether function i may pass zero next to a kink in the bracket, though the ends do not show it. It may have a corner
 * there, as 1 - abs(x)/w has, or begin there with its branch. */
static int may_hide_zero(const model_work *w, int i)
{
    double before = w->samples[BEFORE].value[i];
    double after = w->samples[AFTER].value[i];
    if (!isnan(before) != !isnan(after)) return 1;
    return before * after > 0 && smaller(fabs(before), fabs(after)) < fabs(after - before) - w->margin[i];
}

static int is_lone_kink(const model_work *w, const Sample *sample)
{
    return !count_switched(w, sample, 0, FIRST_KINK) && count_switched(w, sample, FIRST_KINK, FIRST_PHASE) == 1;
}

/* Closes the bracket on the first change of sign, by the Illinois method for several functions at once (Hiebert and
 * Shampine, Sandia report SAND80-0180). Every fourth trial bisects, for functions that jump. */
static void locate_switch(model_work *w, Precision precision)
{
    Sample *before = &w->samples[BEFORE];
    Sample *after = &w->samples[AFTER];
    double weight = 1;
    int last_moved = 0;
    for (int i = 0; i < FIRST_PHASE && precision == APART; i++) {
        if (may_hide_zero(w, i)) precision = EXACTLY;
    }
    /* The stride has not shown what happens between two kinks. So a kink that was not alone gets a trial of its own. */
    int was_alone = is_lone_kink(w, after);
    for (int trial = 1; ; trial++) {
        double width = after->fraction - before->fraction;
        double least = larger(rounding(w->vector[AT_TIME]) / (4 * w->h), DBL_EPSILON * larger(after->fraction, 1e-6));
        if (precision == ROUGHLY) least = larger(1e-4 * after->fraction, least);
        int is_apart = precision == APART && is_lone_kink(w, after);
        if (width <= 2 * least || (is_apart && was_alone)) return;
        was_alone = is_apart;
        double share = trial % 4 == 0 && !is_apart ? 0.5 : secant_share(w, is_apart ? 1 : weight);
        double offset = smaller(larger(share * width, least), width - least);
        take_sample(w, &w->samples[TRIAL], before->fraction + offset);
        int moved = count_switched(w, &w->samples[TRIAL], 0, FIRST_PHASE) ? AFTER : BEFORE;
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

/* Whether a kink starts the stride on its threshold, and only moves away. */
static int leaves_threshold(const model_work *w, int i)
{
    const Sample *stride = w->samples;
    if (i < FIRST_KINK || i >= FIRST_PULSE || fabs(stride[LEFT].value[i]) > w->margin[i]) return 0;
    double sign = stride[RIGHT].value[i] > 0 ? 1 : -1;
    for (int k = EARLY; k <= RIGHT; k++) {
        if (sign * (stride[k].value[i] - stride[k - 1].value[i]) < 0) return 0;
    }
    return 1;
}

/* A function is resolved if it is too far from zero for its bend to reach it, or nearly straight. */
static int is_resolved(const model_work *w, int i)
{
    const Sample *stride = w->samples;
    double change = fabs(stride[RIGHT].value[i] - stride[LEFT].value[i]);
    if (i >= FIRST_PHASE) return !(change * EARLY_SHARE + bend(stride, i) > MAX_PHASE_STEP);
    double distance = INFINITY;
    for (int k = LEFT; k <= RIGHT; k++) distance = smaller(fabs(stride[k].value[i]), distance);
    return !(DIP_SAFETY * (bend(stride, i) - w->margin[i]) > larger(distance, change)) || leaves_threshold(w, i);
}

static int all_resolved(const model_work *w, int first, int end)
{
    for (int i = first; i < end; i++) {
        if (!is_resolved(w, i)) return 0;
    }
    return 1;
}

/* After a stride that cannot be made shorter. A jump spoils one such stride, and rounding noise many. */
static void learn_noise(model_work *w)
{
    for (int i = 0; i < FIRST_PHASE; i++) {
        if (is_resolved(w, i) || ++w->rough_strides[i] < NOISY_STRIDES) continue;
        w->margin[i] = larger(4 * bend(w->samples, i), w->margin[i]);
    }
}

/* Samples from LEFT to a fraction of the step. If something switches on the way, brackets it and returns 1. */
static int sample_stride(model_work *w, double end)
{
    static const double shares[] = {[EARLY] = EARLY_SHARE, [LATE] = LATE_SHARE, [RIGHT] = 1};
    double width = end - w->samples[LEFT].fraction;
    int has_switch = 0;
    for (int k = EARLY; k <= RIGHT; k++) {
        take_sample(w, &w->samples[k], end - (1 - shares[k]) * width);
        if (has_switch || !count_switched(w, &w->samples[k], 0, FIRST_PHASE)) continue;
        w->samples[BEFORE] = w->samples[k - 1];
        w->samples[AFTER] = w->samples[k];
        has_switch = 1;
    }
    return has_switch;
}

static double shortest_stride(const model_work *w)
{
    double length = smaller(RESOLUTION * w->time_scale, 1e-3 * w->h);
    return larger(length, 16 * rounding(w->vector[AT_TIME] + w->h));
}

/* Whether something switches from LEFT to the fraction `reach`. If so, BEFORE and AFTER enclose the first. */
static int find_next_switch(model_work *w, double reach, Precision precision)
{
    Sample *left = &w->samples[LEFT];
    double shortest = shortest_stride(w);
    int is_found = 0;
    while (NSWITCHING > 0 && left->fraction < reach) {
        double end = smaller(left->fraction + larger(w->stride, shortest) / w->h, reach);
        double length = (end - left->fraction) * w->h;
        int has_switch = sample_stride(w, end);
        int is_smooth = all_resolved(w, 0, NSWITCHING);
        w->was_single_stride = is_smooth && left->fraction == 0 && end == reach;
        int is_shortest = length <= 2 * shortest;
        if (!is_smooth && is_shortest) learn_noise(w);
        if (has_switch) {
            locate_switch(w, is_smooth ? precision : EXACTLY);
            if (is_smooth) return 1;
            /* What bends may be a jump at the switch. The way up to it is searched for an earlier one. */
            is_found = 1;
            reach = w->samples[BEFORE].fraction;
            continue;
        }
        if (!is_smooth) {
            w->stride = length / 3;
            if (!is_shortest) continue;
        }
        *left = w->samples[RIGHT];
        w->stride = larger(w->stride, 2 * length);
    }
    return is_found;
}

/* Most kinks are too mild to matter. Goes on past each while the step's polynomial satisfies the equations behind it.
 * Returns 0 if it does not. Otherwise, *is_found says whether BEFORE and AFTER enclose a switch of another kind. */
static int pass_mild_kinks(model_instance *m, double reach, int *is_found)
{
    model_work *w = &m->work;
    const Sample *after = &w->samples[AFTER];
    double passed = -1; /* the fraction just behind the last kink */
    for (int count = 0; count < MAX_MILD_KINKS; count++) {
        *is_found = find_next_switch(w, reach, APART);
        if (!*is_found) return 1;
        if (passed >= 0 && inner_error(m, (passed + w->samples[BEFORE].fraction) / 2) > 1) return 0;
        if (after->fraction > 1 || count_switched(w, after, 0, FIRST_KINK)) {
            locate_switch(w, EXACTLY);
            return 1;
        }
        passed = after->fraction;
        if (inner_error(m, passed) > 1) return 0;
        search_from(w, AFTER);
    }
    return 0;
}

/* Whether the step must end at a switch before the fraction `reach`. If so, BEFORE and AFTER enclose it. */
static int find_ending_switch(model_instance *m, double reach)
{
    int is_found = 0;
    search_from(&m->work, STEP_START);
    if (pass_mild_kinks(m, reach, &is_found)) return is_found;
    search_from(&m->work, STEP_START);
    return find_next_switch(&m->work, reach, EXACTLY);
}

/* A smooth pulse changes the rates, so the whole step up to `end` has to resolve it. */
static int resolves_pulses(model_work *w, double end)
{
    if (NPULSES == 0 || end * w->h <= 2 * shortest_stride(w)) return 1;
    if (w->was_single_stride) return 1;
    w->samples[LEFT] = w->samples[STEP_START];
    take_sample(w, &w->samples[EARLY], EARLY_SHARE * end);
    take_sample(w, &w->samples[LATE], LATE_SHARE * end);
    take_sample(w, &w->samples[RIGHT], end);
    return all_resolved(w, FIRST_PULSE, FIRST_PHASE);
}

static int kink_switched(const model_work *w, const Sample *sample)
{
    return count_switched(w, sample, FIRST_KINK, FIRST_PULSE) > 0;
}

static int is_at_edge(const model_work *w, const Sample *sample)
{
    return !count_switched(w, sample, 0, FIRST_PULSE) && count_switched(w, sample, FIRST_PULSE, FIRST_PHASE);
}

/* Whether a kink was at its threshold at the start of the step, beside how far it has moved since. */
static int was_at_kink(const model_work *w, const Sample *sample)
{
    for (int i = FIRST_KINK; i < FIRST_PULSE; i++) {
        double start = fabs(w->samples[STEP_START].value[i]);
        if (start < AT_KINK * fabs(sample->value[i] - w->samples[STEP_START].value[i])) return 1;
    }
    return 0;
}

/* For a step that failed its error test: whether it ends beyond a kink. If so, BEFORE and AFTER enclose a switch.
 * Such a step's tears are far off, so the loops are solved for these samples. */
static int find_spoiling_kink(model_work *w)
{
    if (NKINKS == 0) return 0;
    search_from(w, STEP_START);
    w->samples[BEFORE] = w->samples[STEP_START];
    take_sample(w, &w->samples[AFTER], 1);
    if (!kink_switched(w, &w->samples[AFTER])) return 0;
    w->is_step_spoiled = 1;
    take_sample(w, &w->samples[AFTER], 1);
    int is_found = kink_switched(w, &w->samples[AFTER]);
    if (is_found) locate_switch(w, ROUGHLY);
    w->is_step_spoiled = 0;
    return is_found;
}
