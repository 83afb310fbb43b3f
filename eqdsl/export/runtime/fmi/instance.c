/* The FMI functions of a model, on top of its C interface. Only the last part depends on the version. */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "model.h"

/* Value references: time is 0, and each vector follows the one before. */
enum {
    FIRST_P = 1,
    FIRST_U = FIRST_P + MODEL_NP,
    FIRST_X = FIRST_U + MODEL_NU,
    FIRST_DER = FIRST_X + MODEL_NX,
    FIRST_G = FIRST_DER + MODEL_NX,
    FIRST_Y = FIRST_G + MODEL_NG,
    REFERENCES = FIRST_Y + MODEL_NY
};

typedef enum { NO_TYPE, REAL, INTEGER, BOOLEAN, ENUMERATION } Type;

/* @tables */

/* These have the same numbers in FMI 2.0 and 3.0. Each has its own category of messages. */
typedef enum { OK, WARNING, DISCARD, ERROR, CATEGORIES } Status;
static const char *const categories[] = {"logEvents", "logStatusWarning", "logStatusDiscard", "logStatusError"};

typedef enum {
    INSTANTIATED = 1,
    INITIALIZING = 2,
    EVENT_MODE = 4,
    CONTINUOUS_MODE = 8,
    STEP_MODE = 16,
    TERMINATED = 32,
    BEFORE_START = INSTANTIATED | INITIALIZING,
    RUNNING = EVENT_MODE | CONTINUOUS_MODE | STEP_MODE,
    ANY_MODE = BEFORE_START | RUNNING | TERMINATED
} Mode;

/* What has been computed since a value was last set. */
typedef enum { SOLUTION = 1, DERIVATIVES = 2, GUARDS = 4, OUTPUTS = 8 } Known;

/* What the importer can save and restore. */
typedef struct {
    model_instance model;
    Mode mode;
    int event_is_pending; /* one is due, or a value was set that may cause one */
} State;

typedef struct Fmu {
    State state;
    int known;
    model_instance *source;  /* from which the values are read: the state's model, or the preview */
    model_instance preview;  /* the model as it would be after the pending event */
    double f[MODEL_N + 1], g[MODEL_NG + 1], y[MODEL_NY + 1];
    double earlier_x[MODEL_NX + 1];
    model_direction direction;
    model_derivatives derivatives;

    int is_co_simulation, uses_event_mode, may_return_early;
    int logs[CATEGORIES];
    void *environment;
    void (*logger)(void); /* its real type depends on the version */
    char *name;
} Fmu;

/* Returns from the calling function unless the action gives OK. */
#define TRY(action) \
    do { \
        Status tried = (action); \
        if (tried != OK) return (int)tried; \
    } while (0)

/* These are for the functions of the standard, whose instance is a void pointer named fmu. */
#define AS_FMU ((Fmu *)fmu)
#define REQUIRE(condition, message) TRY((condition) ? OK : say(fmu, ERROR, __func__, message))
#define ALLOWED_IN(modes) REQUIRE(fmu && (AS_FMU->state.mode & (modes)), "this call is not allowed in this state")
#define EXCHANGE_IN(modes) ALLOWED_IN(AS_FMU->is_co_simulation ? 0 : (modes))

/* ---- Messages ---- */

/* Each version passes a message on in its own way, and has its own characters that must be doubled in it. */
static void pass_message(const Fmu *fmu, Status status, const char *text);
static const char *special_characters(void);

static char *append_escaped(char *out, const char *text)
{
    for (; *text; text++) {
        if (strchr(special_characters(), *text)) *out++ = *text;
        *out++ = *text;
    }
    *out = 0;
    return out;
}

static Status say(const Fmu *fmu, Status status, const char *place, const char *message)
{
    if (!fmu || !fmu->logger || !fmu->logs[status]) return status;
    char when[48];
    snprintf(when, sizeof when, "%sat time %.9g: ", *place ? ": " : "", fmu->state.model.t);
    char *text = malloc(2 * (strlen(place) + strlen(message)) + sizeof when);
    if (!text) return status;
    append_escaped(append_escaped(append_escaped(text, place), when), message);
    pass_message(fmu, status, text);
    free(text);
    return status;
}

static void warn(void *fmu, double t, const char *place, const char *message)
{
    (void)t;
    say(fmu, WARNING, place, message);
}

static Status set_logging(Fmu *fmu, int is_on, size_t count, const char *const names[])
{
    for (int category = 0; category < CATEGORIES && count == 0; category++) fmu->logs[category] = is_on;
    for (size_t i = 0; i < count; i++) {
        int category = 0;
        while (category < CATEGORIES && (!names[i] || strcmp(names[i], categories[category]))) category++;
        if (category == CATEGORIES) return say(fmu, ERROR, "", "there is no such category of messages");
        fmu->logs[category] = is_on;
    }
    return OK;
}

/* ---- Computing what is asked for ---- */

static void forget(Fmu *fmu)
{
    fmu->known = 0;
    fmu->source = &fmu->state.model;
}

static Status report_failure(const Fmu *fmu, const model_instance *m)
{
    return m->status > MODEL_TERMINATED ? say(fmu, ERROR, m->place, m->message) : OK;
}

/* After the model has initialised, stepped or passed an event. */
static Status outcome(Fmu *fmu)
{
    forget(fmu);
    fmu->known = SOLUTION;
    return report_failure(fmu, &fmu->state.model);
}

static int has_terminated(const Fmu *fmu)
{
    const model_instance *m = &fmu->state.model;
    if (m->status == MODEL_TERMINATED) say(fmu, OK, m->place, m->message);
    return m->status == MODEL_TERMINATED;
}

/* The importer may try several values before it goes on. So until then, nothing is warned of and no event is final. */
static Status solve(Fmu *fmu)
{
    model_instance *m = &fmu->state.model;
    if (fmu->state.mode & BEFORE_START) {
        m->warn = NULL;
        model_initialize(m, m->t);
        m->warn = warn;
        return report_failure(fmu, m);
    }
    if (MODEL_ND > 0 && fmu->state.event_is_pending && fmu->state.mode != CONTINUOUS_MODE && !m->status) {
        fmu->preview = *m;
        fmu->preview.warn = NULL;
        fmu->source = &fmu->preview;
        return model_event(fmu->source) == MODEL_SOLVE_FAILED ? say(fmu, DISCARD, "", fmu->source->message) : OK;
    }
    return model_solve(m) ? say(fmu, DISCARD, "", "an algebraic loop has no solution") : OK;
}

static Status compute(Fmu *fmu, int wanted)
{
    if (!(fmu->known & SOLUTION)) TRY(solve(fmu));
    wanted &= ~fmu->known;
    if (wanted & DERIVATIVES) model_rhs(fmu->source, fmu->f);
    if (wanted & GUARDS) model_guards(fmu->source, fmu->g);
    if (wanted & OUTPUTS) model_outputs(fmu->source, fmu->y);
    fmu->known |= wanted | SOLUTION;
    return OK;
}

/* ---- Values ---- */

/* Where the value of a reference is kept, and what must be computed to find it there. */
static const double *locate(const Fmu *fmu, unsigned reference, int *needs)
{
    const model_instance *m = &fmu->state.model;
    *needs = OUTPUTS;
    if (reference >= FIRST_Y) return &fmu->y[reference - FIRST_Y];
    *needs = GUARDS;
    if (reference >= FIRST_G) return &fmu->g[reference - FIRST_G];
    *needs = DERIVATIVES;
    if (reference >= FIRST_DER) return &fmu->f[reference - FIRST_DER];
    *needs = fmu->state.mode & BEFORE_START ? SOLUTION : 0;
    if (reference >= FIRST_X) return &m->x[reference - FIRST_X];
    *needs = 0;
    if (reference >= FIRST_U) return &m->u[reference - FIRST_U];
    if (reference >= FIRST_P) return &m->p[reference - FIRST_P];
    return &m->t;
}

static Status check_type(const Fmu *fmu, unsigned reference, Type type)
{
    if (reference < REFERENCES && types[reference] == (int)type) return OK;
    return say(fmu, ERROR, "", "no variable of this type has this value reference");
}

static int has_start(const Fmu *fmu, unsigned reference)
{
    return (fmu->state.mode & BEFORE_START) && start_numbers[reference] > 0;
}

static Status get_value(Fmu *fmu, unsigned reference, Type type, double *value)
{
    TRY(check_type(fmu, reference, type));
    if (has_start(fmu, reference)) {
        *value = fmu->state.model.start[start_numbers[reference] - 1];
        return OK;
    }
    int needs;
    const double *place = locate(fmu, reference, &needs);
    if (needs) TRY(compute(fmu, needs));
    *value = type == REAL ? *place : round(*place);
    if (type == REAL ? isfinite(*value) : fabs(*value) <= INT32_MAX) return OK;
    char text[80];
    snprintf(text, sizeof text, "the variable with value reference %u has no finite value", reference);
    return say(fmu, DISCARD, "", text);
}

/* The number that the importer may set through this reference in the present state, or null. */
static double *settable(Fmu *fmu, unsigned reference)
{
    model_instance *m = &fmu->state.model;
    Mode mode = fmu->state.mode;
    if (has_start(fmu, reference)) return &m->start[start_numbers[reference] - 1];
    if (reference < FIRST_P || reference >= FIRST_DER || mode == TERMINATED) return NULL;
    if (reference < FIRST_U) return mode & BEFORE_START ? &m->p[reference - FIRST_P] : NULL;
    if (reference < FIRST_X) return &m->u[reference - FIRST_U];
    return mode & (EVENT_MODE | CONTINUOUS_MODE) ? &m->x[reference - FIRST_X] : NULL;
}

static Status set_value(Fmu *fmu, unsigned reference, Type type, double value)
{
    TRY(check_type(fmu, reference, type));
    double *place = settable(fmu, reference);
    if (!place) return say(fmu, ERROR, "", "this variable cannot be set in the present state");
    if (*place == value) return OK;
    *place = value;
    forget(fmu);
    if (fmu->state.mode != CONTINUOUS_MODE || type != REAL) fmu->state.event_is_pending = 1;
    return OK;
}

/* ---- Derivatives ---- */

static double exact_derivative(const Fmu *fmu, unsigned reference)
{
    if (reference >= FIRST_Y) return fmu->derivatives.y[reference - FIRST_Y];
    if (reference >= FIRST_G) return fmu->derivatives.g[reference - FIRST_G];
    if (reference >= FIRST_DER) return fmu->derivatives.f[reference - FIRST_DER];
    if (reference >= FIRST_X) return fmu->direction.x[reference - FIRST_X];
    return reference >= FIRST_U ? fmu->direction.u[reference - FIRST_U] : 0;
}

/* Adds a known's seed to the direction. Returns 0 if it acts through the initial equations. */
static int add_seed(Fmu *fmu, unsigned reference, double seed)
{
    model_direction *along = &fmu->direction;
    if (reference == 0) along->t += seed;
    else if (reference >= FIRST_U && reference < FIRST_X) along->u[reference - FIRST_U] += seed;
    else if (reference >= FIRST_X && reference < FIRST_DER) along->x[reference - FIRST_X] += seed;
    else return 0;
    return !(fmu->state.mode & BEFORE_START) || !moves_start[reference];
}

/* Adds the effect of a known on the solution of the initial equations, by a central difference. */
static Status add_difference(Fmu *fmu, const unsigned unknowns[], size_t count, unsigned known, double seed,
                             double sums[])
{
    double *place = known == 0 ? &fmu->state.model.t : settable(fmu, known);
    if (!place || !(fmu->state.mode & BEFORE_START))
        return say(fmu, ERROR, "", "there is no derivative in this variable in the present state");
    double centre = *place;
    double step = 1e-5 * (centre != 0 ? fabs(centre) : 1);
    Status status = OK;
    for (int side = -1; side <= 1; side += 2) {
        *place = centre + side * step;
        forget(fmu);
        for (size_t i = 0; i < count && status == OK; i++) {
            double value = 0;
            status = get_value(fmu, unknowns[i], REAL, &value);
            sums[i] += side * seed * value / (2 * step);
        }
    }
    *place = centre;
    forget(fmu);
    return status;
}

static Status differentiate(Fmu *fmu, const unsigned unknowns[], size_t unknown_count, const unsigned knowns[],
                            size_t known_count, const double seeds[], double results[])
{
    for (size_t i = 0; i < unknown_count; i++) {
        TRY(check_type(fmu, unknowns[i], REAL));
        results[i] = 0;
    }
    memset(&fmu->direction, 0, sizeof fmu->direction);
    for (size_t i = 0; i < known_count; i++) {
        TRY(check_type(fmu, knowns[i], REAL));
        if (seeds[i] == 0 || add_seed(fmu, knowns[i], seeds[i])) continue;
        add_seed(fmu, knowns[i], -seeds[i]);
        TRY(add_difference(fmu, unknowns, unknown_count, knowns[i], seeds[i], results));
    }
    TRY(compute(fmu, SOLUTION));
    if (model_differentiate(fmu->source, &fmu->direction, &fmu->derivatives))
        return say(fmu, DISCARD, "", "an algebraic loop has no derivative");
    for (size_t i = 0; i < unknown_count; i++) results[i] += exact_derivative(fmu, unknowns[i]);
    return OK;
}
