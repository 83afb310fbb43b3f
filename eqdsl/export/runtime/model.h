/* A model exported by eqdsl. It needs C99 and libm, allocates nothing and has no global state.
 *
 *     static model_instance m;        // large models make this too big for the stack
 *     double y[MODEL_NY];
 *     model_defaults(&m);             // then change m.p, m.u, m.start or the tolerances
 *     model_initialize(&m, 0.0);
 *     model_advance(&m, 0.1);         // m.u may change between calls
 *     model_outputs(&m, y);
 *
 * An instance may be copied by assignment, and each thread may run its own. Numbers are SI.
 * Every array has a spare element, because C has no empty ones.
 */
#ifndef MODEL_H
#define MODEL_H

#ifdef __cplusplus
extern "C" {
#endif

/* @sizes */
#define MODEL_N (MODEL_NX + MODEL_NZ)

/* Anything but OK ends the run: advance and event keep returning it until the next initialize. */
typedef enum {
    MODEL_OK,
    MODEL_TERMINATED,       /* by terminate(); not a failure */
    MODEL_ASSERT_FAILED,
    MODEL_SOLVE_FAILED,     /* the initial equations, a loop or an event has no solution */
    MODEL_STEP_FAILED,
    MODEL_EVENTS_ACCUMULATE,
    MODEL_BAD_ARGUMENT
} model_status;

typedef struct {
    const char *name, *unit, *description; /* UTF-8 */
} model_variable;

/* In the order of p, u, start, x and y. Each list ends with a null name. */
extern const model_variable model_parameters[], model_inputs[], model_starts[], model_unknowns[], model_output_list[];

/* @work */

typedef struct {
    double p[MODEL_NP + 1];      /* parameters: initialize again after a change */
    double u[MODEL_NU + 1];      /* inputs: constant during a call of advance */
    double start[MODEL_NS + 1];  /* start values, which initialize reads */
    double rtol, atol, max_step; /* atol is multiplied by each unknown's nominal value */
    long max_steps;              /* in one call of advance, between two events on time */
    void (*warn)(void *context, double t, const char *place, const char *message); /* may be null */
    void *context;

    double t;
    double x[MODEL_N + 1];       /* NX states, then the NZ unknowns of algebraic loops */
    double d[MODEL_ND + 1];      /* discrete variables and held conditions */
    double next_time;            /* of the next event on time alone, or infinity */
    model_status status;
    const char *message, *place; /* why the run ended, and the model's FILE:LINE:COLUMN or "" */
    model_work work;
} model_instance;

/* Sets the parameters, inputs, start values and tolerances to those of the export. Call it first. */
void model_defaults(model_instance *m);
/* Solves the initial equations at time t. */
model_status model_initialize(model_instance *m, double t);
/* Integrates to time t, through all events up to and including t. A change of m->u acts at once,
 * even if t is m->t. If the run ends early, m->t says when. */
model_status model_advance(model_instance *m, double t);
/* The same, but stops in front of the first event. Then *event_is_due is 1, and event must be called next. */
model_status model_advance_to_event(model_instance *m, double t, int *event_is_due);
/* Writes the NY outputs at m->t. Returns SOLVE_FAILED, without ending the run, if one is not finite. */
model_status model_outputs(model_instance *m, double *y);
/* The position of a name in one of the lists above, or -1. */
int model_find(const model_variable *list, const char *name);

/* For an integrator of your own. These work at m->t and m->x, which you may set. */

/* Writes the NX derivatives, then the NZ residuals of the loops. */
void model_rhs(model_instance *m, double *f);
/* Writes the NJ entries of df/dx. Those of column j are start[j] to start[j + 1] - 1. */
void model_jacobian(model_instance *m, double *entries);
extern const int model_jacobian_start[], model_jacobian_row[];
/* Solves the loops for the last NZ elements of m->x. A failure changes nothing and does not end the run. */
model_status model_solve(model_instance *m);
/* Writes the NG guards. An event is due when one is not positive, at m->next_time, and when m->u jumps. */
void model_guards(model_instance *m, double *g);
/* Carries out the event, which may change m->x. */
model_status model_event(model_instance *m);
/* Tests assert and terminate. Call it after each step that ends without an event. */
model_status model_check(model_instance *m);

/* A direction in which to differentiate, and the derivatives along it. */
typedef struct {
    double t, x[MODEL_NX + 1], u[MODEL_NU + 1];
} model_direction;

typedef struct {
    double f[MODEL_NX + 1], g[MODEL_NG + 1], y[MODEL_NY + 1]; /* of der(x), of the guards and of the outputs */
} model_derivatives;

/* Exact derivatives, with the loops kept solved and the discrete values held. The loops must be solved on entry. */
model_status model_differentiate(model_instance *m, const model_direction *along, model_derivatives *result);

#ifdef __cplusplus
}
#endif
#endif
