/* ---- Calling the generated equations ---- */

enum { NX = MODEL_NX, NZ = MODEL_NZ, N = MODEL_N, ND = MODEL_ND, NU = MODEL_NU, NG = MODEL_NG };

/* Each takes (t, x, p, u, d) and gives one or two vectors. Returns 0 on success. */
static int call(model_instance *m, generated *function, double t, const double *x, double *first, double *second)
{
    const double *arguments[MAX_ARGUMENTS] = {&t, x, m->p, m->u, m->d};
    double *results[MAX_RESULTS] = {first, second};
    return function(arguments, results, m->work.iw, m->work.w, 0);
}

static void copy(double *to, const double *from, int n)
{
    for (int i = 0; i < n; i++) to[i] = from[i];
}

static int all_finite(const double *v, int n)
{
    for (int i = 0; i < n; i++)
        if (!isfinite(v[i])) return 0;
    return 1;
}

/* Times this close count as the same. */
static double rounding(double t)
{
    return 8 * DBL_EPSILON * fabs(t);
}

static int solve_loops(model_instance *m, double t, double *x)
{
    double *z = m->work.solved;
    if (NZ == 0) return 1;
    if (call(m, model_f_solve, t, x, z, 0) || !all_finite(z, NZ)) return 0;
    copy(x + NX, z, NZ);
    return 1;
}

static model_status end_run(model_instance *m, model_status status, const char *place, const char *message)
{
    m->place = place;
    m->message = message;
    return m->status = status;
}
