/* ---- One step of Rodas5P ----
 *
 * A Rosenbrock method of order 5 for stiff DAEs of index 1, with a polynomial of order 4 across the step
 * (Steinebach, BIT Numerical Mathematics 63, 2023). Time and the inputs are treated as states with known rates,
 * so the equations need no separate derivative in time.
 */

enum { STAGES = 8 };
#define GAMMA 0.21193756319429014
#define LAST_STAGES \
    -7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946

/* Row s gives the point of stage s; the last row gives the end of the step. */
static const double rodas_a[STAGES + 1][STAGES] = {
    {0},
    {3.0},
    {2.849394379747939, 0.45842242204463923},
    {-6.954028509809101, 2.489845061869568, -10.358996098473584},
    {2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641},
    {LAST_STAGES},
    {LAST_STAGES, 1},
    {LAST_STAGES, 1, 1},
    {LAST_STAGES, 1, 1, 1}};
static const double rodas_c[STAGES][STAGES] = {
    {0},
    {-14.155112264123755},
    {-17.97296035885952, -2.859693295451294},
    {147.12150275711716, -1.41221402718213, 71.68940251302358},
    {165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306},
    {24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471},
    {30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783, -19.097331116725623,
     -28.087943162872662},
    {37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047, -40.06618937091002,
     -54.66780262877968, -9.48861652309627}};
static const double rodas_time[STAGES] = {
    0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1, 1, 1};
static const double rodas_polynomial[3][STAGES] = {
    {25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204, 0.524948541321073,
     1.1241088310450404, 0.4272876194431874, -0.17202221070155493},
    {-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796, 20.176138334709044,
     15.98066361424651, -6.789040303419874, -6.710236069923372},
    {11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643, -52.072871366152654,
     -59.78993625266729, -0.15582684282751913, 4.883087185713722}};

/* The tears are solved after each step. Their prediction only has to stay near that solution. */
#define TEAR_TOLERANCE_FACTOR 100
#define MIN_TEAR_TOLERANCE 1e-6
#define MIN_TEAR_SIZE 1e-3 /* as a share of the nominal value */

static int is_tear(int i)
{
    return i >= NX && i < N;
}

static double tear_size(const model_work *w, int i)
{
    return w->peak[i] + MIN_TEAR_SIZE * w->nominal[i];
}

/* The first `count` stages, added up with these weights. */
static void combine_stages(const model_work *w, const double *weights, int count, double *restrict sum)
{
    fill(sum, 0, NVECTOR);
    for (int s = 0; s < count; s++) {
        for (int i = 0; i < NVECTOR; i++) sum[i] += weights[s] * w->stage[s][i];
    }
}

/* Evaluates the model at the start of a step, with the partial derivatives of the rates and residuals. */
static void linearize(model_work *w)
{
    scatter(w->values, vector_symbols, w->vector, NVECTOR);
    evaluate(w, RATES | SWITCHING);
    gather(w->first_rates, w->values, rate_symbols, NVECTOR);
    differentiate(w, RATES);
    w->is_linearized = 1;
}

/* The rates and residuals at a point. A careful step solves the loops there first, from the last solution. */
static int evaluate_rates(model_work *w, double *point, double *rates)
{
    if (w->careful_steps > 0) gather(point + NX, w->values, vector_symbols + NX, NZ);
    scatter(w->values, vector_symbols, point, NVECTOR);
    if (w->careful_steps > 0 && !solve_loops(w, &running.loops, EARLIER_JACOBIAN)) return 0;
    evaluate(w, RATES);
    gather(rates, w->values, rate_symbols, NVECTOR);
    return 1;
}

/* Leaves the end of a step of w->h in w->next, and its polynomial. Returns 0 if there is no such step. */
static int try_step(model_work *w)
{
    double h = w->h;
    double t = w->vector[AT_TIME];
    if (!w->is_linearized) linearize(w);
    w->partials[PARTIAL_OF_STATE] = -1 / (GAMMA * h);
    if (!factorize(w, &step_matrix, &w->step_factors)) return 0;
    scatter(w->values, vector_symbols, w->vector, NVECTOR);
    solve_linear(w, &step_matrix, &w->step_factors, w->first_rates, w->stage[0]);
    for (int s = 1; s < STAGES; s++) {
        double *stage = w->stage[s];
        combine_stages(w, rodas_a[s], s, w->probe);
        for (int i = 0; i < NVECTOR; i++) w->probe[i] += w->vector[i];
        w->probe[AT_TIME] = t + rodas_time[s] * h;
        if (!evaluate_rates(w, w->probe, stage)) return 0;
        combine_stages(w, rodas_c[s], s, w->probe);
        for (int i = 0; i < NVECTOR; i++) {
            if (!is_tear(i)) stage[i] += w->probe[i] / h;
        }
        solve_linear(w, &step_matrix, &w->step_factors, stage, stage);
    }
    combine_stages(w, rodas_a[STAGES], STAGES, w->polynomial[0]);
    for (int power = 1; power < 4; power++) {
        combine_stages(w, rodas_polynomial[power - 1], STAGES, w->polynomial[power]);
    }
    for (int i = NX; i < N && w->careful_steps > 0; i++) {
        w->polynomial[0][i] = w->values[vector_symbols[i]] - w->vector[i];
        for (int power = 1; power < 4; power++) w->polynomial[power][i] = 0;
    }
    for (int i = 0; i < NVECTOR; i++) w->next[i] = w->vector[i] + w->polynomial[0][i];
    w->next[AT_TIME] = t + h;
    return all_finite(w->next, NVECTOR);
}

/* The point at a fraction of the step. */
static void interpolate(const model_work *w, double fraction, double *restrict point)
{
    for (int i = 0; i < NVECTOR; i++) {
        double bend = w->polynomial[1][i] + fraction * (w->polynomial[2][i] + fraction * w->polynomial[3][i]);
        point[i] = w->vector[i] + fraction * (w->polynomial[0][i] + (1 - fraction) * bend);
    }
    point[AT_TIME] = w->vector[AT_TIME] + fraction * w->h;
}

/* The largest of these errors, where 1 is the tolerance. Infinity if one is not finite. */
static double error_norm(model_instance *m, const double *errors)
{
    model_work *w = &m->work;
    double worst = 0;
    if (!all_finite(errors, N)) return INFINITY;
    for (int i = 0; i < NX; i++) {
        double size = larger(fabs(w->vector[i]), fabs(w->next[i]));
        worst = larger(worst, fabs(errors[i]) / (m->atol * w->nominal[i] + m->rtol * size));
    }
    w->tears_limit = worst <= 1;
    double tear_tolerance = larger(TEAR_TOLERANCE_FACTOR * m->rtol, MIN_TEAR_TOLERANCE);
    for (int i = NX; i < N && w->careful_steps == 0; i++) {
        double size = larger(tear_size(w, i), fabs(w->next[i]));
        worst = larger(worst, fabs(errors[i]) / (tear_tolerance * size));
    }
    return worst;
}

/* The error of the step's end is estimated by the last stage. */
static double end_error(model_instance *m)
{
    return error_norm(m, m->work.stage[STAGES - 1]);
}

/* The error inside the step, where events and outputs are read. A stiff variable can end a step at the right value
 * and be far off in between. So the polynomial is put into the equations, and the step's matrix turns its defect
 * into an error. */
static double inner_error(model_instance *m, double fraction)
{
    model_work *w = &m->work;
    interpolate(w, fraction, w->probe);
    if (!evaluate_rates(w, w->probe, w->defect)) return INFINITY;
    for (int i = 0; i < NVECTOR; i++) {
        double bend = w->polynomial[1][i] + fraction * (w->polynomial[2][i] + fraction * w->polynomial[3][i]);
        double bend_slope = w->polynomial[2][i] + 2 * fraction * w->polynomial[3][i];
        double slope = w->polynomial[0][i] + (1 - 2 * fraction) * bend + fraction * (1 - fraction) * bend_slope;
        if (!is_tear(i)) w->defect[i] -= slope / w->h;
    }
    solve_linear(w, &step_matrix, &w->step_factors, w->defect, w->defect);
    return error_norm(m, w->defect);
}
