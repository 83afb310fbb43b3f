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

/* An importer restarts its solver if it is told that the states have changed, so it is told only when they have. */
static Status update_discrete_states(Fmu *fmu, int *have_states_changed)
{
    const double *x = fmu->state.model.x;
    memcpy(fmu->earlier_x, x, MODEL_NX * sizeof *x);
    Status status = carry_out_event(fmu);
    *have_states_changed = memcmp(fmu->earlier_x, x, MODEL_NX * sizeof *x) != 0;
    return status;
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

/* They follow the parameters and the start values. */
static Status get_nominals(Fmu *fmu, double *nominals, size_t count)
{
    int needs = fmu->state.mode == INITIALIZING ? SOLUTION : 0;
    return get_vector(fmu, needs, fmu->state.model.work.nominal, MODEL_NX, nominals, count);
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
