/* Written against the header of the first release. It must keep compiling and working, so do not update it. */
#include <math.h>
#include <stdio.h>
#include <string.h>

#include "Thermostat.h"

static void warn(void *context, double t, const char *place, const char *message)
{
    fprintf(stderr, "%s %g %s %s\n", (char *)context, t, place, message);
}

static int report(Thermostat_instance *m)
{
    double y[THERMOSTAT_NY];
    if (Thermostat_outputs(m, y) != THERMOSTAT_OK) return 1;
    printf("%.9g %g\n", y[Thermostat_find(Thermostat_output_list, "T")], y[1]);
    return *m->message || *m->place;
}

/* Euler's method. */
static int integrate(Thermostat_instance *m)
{
    double f[THERMOSTAT_N], g[THERMOSTAT_NG], entries[THERMOSTAT_NJ];
    for (int step = 1; step <= 60000; step++) {
        Thermostat_rhs(m, f);
        for (int i = 0; i < THERMOSTAT_NX; i++) m->x[i] += 2e-4 * f[i];
        m->t = 2e-4 * step;
        if (Thermostat_solve(m)) return 1;
        Thermostat_guards(m, g);
        int is_due = m->t >= m->next_time;
        for (int i = 0; i < THERMOSTAT_NG; i++) is_due |= g[i] <= 0;
        if (is_due ? Thermostat_event(m) : Thermostat_check(m)) return 1;
    }
    Thermostat_jacobian(m, entries);
    return Thermostat_jacobian_start[1] != 1 || Thermostat_jacobian_row[0] != 0 || fabs(entries[0] + 0.2) > 1e-15;
}

int main(void)
{
    static Thermostat_instance m, copy;
    const Thermostat_status endings[] = {THERMOSTAT_TERMINATED,  THERMOSTAT_ASSERT_FAILED,     THERMOSTAT_SOLVE_FAILED,
                                         THERMOSTAT_STEP_FAILED, THERMOSTAT_EVENTS_ACCUMULATE, THERMOSTAT_BAD_ARGUMENT};
    for (int i = 0; i < 6; i++) {
        if ((int)endings[i] != i + 1) return 1;
    }
    if (THERMOSTAT_NP != 1 || THERMOSTAT_NU + THERMOSTAT_NZ + THERMOSTAT_NC != 0 || THERMOSTAT_ND < 2) return 2;
    const Thermostat_variable *state = &Thermostat_unknowns[0];
    if (strcmp(state->name, "T") || *state->unit || *state->description || Thermostat_inputs[0].name) return 3;

    Thermostat_defaults(&m);
    if (Thermostat_advance(&m, 1) != THERMOSTAT_BAD_ARGUMENT) return 4;
    m.p[Thermostat_find(Thermostat_parameters, "power")] = 4;
    m.u[0] = m.d[0] = 0;
    m.rtol = 1e-8;
    m.atol = 1e-10;
    m.max_step = 1;
    m.warn = warn;
    m.context = "warning";
    if (Thermostat_initialize(&m, 0) != THERMOSTAT_OK) return 5;
    copy = m;
    if (Thermostat_advance(&m, 12) || m.status || m.t != 12 || report(&m)) return 6;
    return integrate(&copy) || report(&copy) ? 7 : 0;
}
