/* ---- Evaluating the equations ----
 *
 * Every equation has been solved for one symbol, its target. Equations of the same form share a template, which is
 * compiled once and applied to rows of symbol numbers. A run is a number of consecutive rows with one template.
 * The runs are in an order in which they can be computed, and each is marked with the programs that need it.
 */

static void evaluate(model_work *w, unsigned programs)
{
    for (const Run *run = runs; run->rows > 0; run++) {
        if (run->programs & programs)
            model_evaluators[run->template_number](slots + run->first_slot, run->rows, w->values, 0, w->w, w->iw);
    }
}

/* Fills w->partials, which is laid out like `slots`. The programs must have been evaluated. */
static void differentiate(model_work *w, unsigned programs)
{
    for (const Run *run = runs; run->rows > 0; run++) {
        template_loop *loop = model_differentiators[run->template_number];
        if (!(run->programs & programs) || !loop) continue;
        double *partials = w->partials + run->first_slot;
        loop(slots + run->first_slot, run->rows, w->values, partials, w->w, w->iw);
    }
}

static void copy(double *to, const double *from, int count)
{
    memcpy(to, from, (size_t)count * sizeof *to);
}

static void fill(double *to, double value, int count)
{
    for (int i = 0; i < count; i++) to[i] = value;
}

static void gather(double *to, const double *values, const int *symbols, int count)
{
    for (int i = 0; i < count; i++) to[i] = values[symbols[i]];
}

static void scatter(double *values, const int *symbols, const double *from, int count)
{
    for (int i = 0; i < count; i++) values[symbols[i]] = from[i];
}

static int all_finite(const double *numbers, int count)
{
    for (int i = 0; i < count; i++) {
        if (!isfinite(numbers[i])) return 0;
    }
    return 1;
}

/* Unlike fmax and fmin, these need no call of the library. If either number is NaN, they give the second. */
static double larger(double a, double b)
{
    return a > b ? a : b;
}

static double smaller(double a, double b)
{
    return a < b ? a : b;
}

/* The shortest time that can be told apart from t. */
static double rounding(double t)
{
    return 4 * DBL_EPSILON * fabs(t);
}

/* Events that are this close to t happen at t. */
static double same_instant(const model_work *w, double t)
{
    return SAME_TIME * (fabs(t) + w->time_scale);
}
