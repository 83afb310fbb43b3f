/* The FMI functions of a model, on top of its C interface. This first part serves every version of the standard. */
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

/* ---- Life cycle ---- */

static void reset(Fmu *fmu)
{
    model_defaults(&fmu->state.model);
    fmu->state.model.warn = warn;
    fmu->state.model.context = fmu;
    fmu->state.mode = INSTANTIATED;
    fmu->state.event_is_pending = 0;
    forget(fmu);
}

static Status enter_mode(Fmu *fmu, Mode mode)
{
    fmu->state.mode = mode;
    return OK;
}

static void free_instance(Fmu *fmu)
{
    if (fmu) free(fmu->name);
    free(fmu);
}

static Fmu *instantiate(const char *name, const char *token, int is_logging, void *environment, void (*logger)(void))
{
    if (!name) name = "";
    Fmu *fmu = calloc(1, sizeof *fmu);
    if (fmu) fmu->name = malloc(strlen(name) + 1);
    if (!fmu || !fmu->name) {
        free_instance(fmu);
        return NULL;
    }
    strcpy(fmu->name, name);
    fmu->environment = environment;
    fmu->logger = logger;
    set_logging(fmu, is_logging, 0, NULL);
    reset(fmu);
    if (token && !strcmp(token, TOKEN)) return fmu;
    say(fmu, ERROR, "", "the binary does not belong to this modelDescription.xml");
    free_instance(fmu);
    return NULL;
}

static void set_up_experiment(Fmu *fmu, int has_tolerance, double tolerance, double start, int has_stop, double stop)
{
    enum { MIN_STEPS = 100 };
    model_instance *m = &fmu->state.model;
    if (has_tolerance && tolerance > 0) {
        m->atol *= tolerance / m->rtol;
        m->rtol = tolerance;
    }
    if (has_stop && stop > start) m->max_step = (stop - start) / MIN_STEPS;
    m->t = start;
    forget(fmu);
}

static Status exit_initialization(Fmu *fmu)
{
    model_initialize(&fmu->state.model, fmu->state.model.t);
    fmu->state.mode = fmu->is_co_simulation && !fmu->uses_event_mode ? STEP_MODE : EVENT_MODE;
    fmu->state.event_is_pending = 0;
    return outcome(fmu);
}

/* ---- Saved states ---- */

/* In a serialised state, this comes before the State. */
typedef struct {
    char token[sizeof TOKEN];
    uint64_t checksum;
} Seal;

#define SERIALIZED_SIZE (sizeof(Seal) + sizeof(State))

/* FNV-1a */
static uint64_t checksum(const unsigned char *bytes, size_t count)
{
    uint64_t hash = 14695981039346656037u;
    for (size_t i = 0; i < count; i++) hash = (hash ^ bytes[i]) * 1099511628211u;
    return hash;
}

static Status save_state(Fmu *fmu, void **saved)
{
    if (!*saved) *saved = malloc(sizeof(State));
    if (!*saved) return say(fmu, ERROR, "", "out of memory");
    memcpy(*saved, &fmu->state, sizeof(State));
    return OK;
}

/* The state may come from another instance or process, so none of its pointers is kept. */
static Status restore_state(Fmu *fmu, const void *saved)
{
    if (!saved) return say(fmu, ERROR, "", "there is no saved state");
    memcpy(&fmu->state, saved, sizeof(State));
    model_instance *m = &fmu->state.model;
    m->warn = warn;
    m->context = fmu;
    m->place = "";
    m->message = m->status ? "the run had ended when this state was saved" : "";
    forget(fmu);
    if (!(fmu->state.mode & (BEFORE_START | CONTINUOUS_MODE)) && !fmu->state.event_is_pending) fmu->known = SOLUTION;
    return OK;
}

static void free_state(void **saved)
{
    if (!saved) return;
    free(*saved);
    *saved = NULL;
}

static Status serialize_state(const Fmu *fmu, const void *saved, void *bytes, size_t size)
{
    if (!saved || size < SERIALIZED_SIZE) return say(fmu, ERROR, "", "there is no state, or no room for it");
    Seal seal;
    memset(&seal, 0, sizeof seal);
    strcpy(seal.token, TOKEN);
    seal.checksum = checksum(saved, sizeof(State));
    memcpy(bytes, &seal, sizeof seal);
    memcpy((char *)bytes + sizeof seal, saved, sizeof(State));
    return OK;
}

static Status deserialize_state(const Fmu *fmu, const void *bytes, size_t size, void **saved)
{
    if (size != SERIALIZED_SIZE) return say(fmu, ERROR, "", "these bytes are not a state of this FMU");
    Seal seal;
    memcpy(&seal, bytes, sizeof seal);
    const unsigned char *content = (const unsigned char *)bytes + sizeof seal;
    if (memcmp(seal.token, TOKEN, sizeof TOKEN) || seal.checksum != checksum(content, sizeof(State)))
        return say(fmu, ERROR, "", "these bytes are damaged, or are a state of another FMU");
    *saved = malloc(sizeof(State));
    if (!*saved) return say(fmu, ERROR, "", "out of memory");
    memcpy(*saved, content, sizeof(State));
    return OK;
}

/* ---- Events ---- */

/* An importer that reaches an event time by its own arithmetic may stop a rounding error short of it. */
static int is_at_time_event(const model_instance *m)
{
    return m->next_time - m->t <= 1e-12 * fabs(m->t);
}

static Status enter_event_mode(Fmu *fmu)
{
    model_instance *m = &fmu->state.model;
    if (fmu->state.mode == CONTINUOUS_MODE) compute(fmu, GUARDS); /* pre() sees these values */
    if (is_at_time_event(m)) m->t = fmax(m->t, m->next_time);
    fmu->state.mode = EVENT_MODE;
    fmu->state.event_is_pending = 1;
    forget(fmu);
    return OK;
}

/* One call iterates the event to its end. */
static Status carry_out_event(Fmu *fmu)
{
    if (fmu->state.event_is_pending) model_event(&fmu->state.model);
    fmu->state.event_is_pending = 0;
    return outcome(fmu);
}

static Status leave_event_mode(Fmu *fmu, Mode next)
{
    fmu->state.mode = next;
    return fmu->state.event_is_pending ? carry_out_event(fmu) : OK;
}

/* ---- Model Exchange ---- */

static Status get_vector(Fmu *fmu, int needs, const double *from, size_t size, double *to, size_t count)
{
    if (count != size) return say(fmu, ERROR, "", "the array has the wrong length");
    Status status = needs ? compute(fmu, needs) : OK;
    for (size_t i = 0; i < size; i++) to[i] = status == OK ? from[i] : NAN;
    return status;
}

static Status get_states(Fmu *fmu, double *x, size_t count)
{
    return get_vector(fmu, fmu->state.mode & BEFORE_START ? SOLUTION : 0, fmu->state.model.x, MODEL_NX, x, count);
}

static Status set_states(Fmu *fmu, const double *x, size_t count)
{
    if (count != MODEL_NX) return say(fmu, ERROR, "", "the array has the wrong length");
    for (size_t i = 0; i < count; i++) TRY(set_value(fmu, FIRST_X + (unsigned)i, REAL, x[i]));
    return OK;
}

static void set_time(Fmu *fmu, double t)
{
    if (t == fmu->state.model.t) return;
    fmu->state.model.t = t;
    if (fmu->state.mode == EVENT_MODE) fmu->state.event_is_pending = 1;
    forget(fmu);
}

static Status complete_step(Fmu *fmu, int *needs_event)
{
    model_instance *m = &fmu->state.model;
    *needs_event = 0;
    if (compute(fmu, GUARDS)) return ERROR;
    *needs_event = fmu->state.event_is_pending || is_at_time_event(m);
    for (int i = 0; i < MODEL_NG; i++) *needs_event |= fmu->g[i] <= 0;
    if (!*needs_event) model_check(m);
    return report_failure(fmu, m);
}

/* ---- Co-Simulation ---- */

/* With event mode, the importer is told of an event at the end of the step, and of earlier ones if it allows that. */
static Status do_step(Fmu *fmu, double t, double h)
{
    model_instance *m = &fmu->state.model;
    if (!(h >= 0)) return say(fmu, ERROR, "", "the step must go forward");
    if (!m->status && fabs(t - m->t) > 1e-6 * h + 1e-9 * fabs(t))
        return say(fmu, ERROR, "", "the step starts at another time than the last one ended");
    double end = fmax(t + h, m->t);
    int *is_due = &fmu->state.event_is_pending;
    do {
        if (*is_due) model_event(m);
        model_advance_to_event(m, end, is_due);
    } while (*is_due && !(fmu->uses_event_mode && (fmu->may_return_early || end - m->t <= 1e-12 * fabs(end))));
    return outcome(fmu);
}
