/* ---- Running inside eqdsl, for --solver native ----
 *
 * eqdsl solves the start and hands over its values. Each call of native_advance then does a bounded amount of work
 * and returns what it has recorded, so that eqdsl can show progress and be interrupted.
 */

#if defined _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED __attribute__((visibility("default")))
#endif

enum { NODES_PER_STEP = 4 };

/* native/run.py has the same fields. */
typedef struct {
    /* The task */
    const double *values, *nominal;
    double rtol, atol, max_step, time_scale;
    double max_steps, step_window; /* so many steps are allowed within so much time */
    double max_crawl;              /* and so many within the window for crowded events */
    const double *times; /* the output times; the first is the start */
    const double *knots; /* of the table of inputs: interval k lasts from knots[k] to knots[k + 1] */
    const double *levels, *slopes; /* a row for each interval */
    const int *needs_event;        /* for each knot */
    const int *stored;             /* the symbols of a row */
    int time_count, stored_count, next_knot_symbol;
    int is_dense;                  /* rows are the nodes of every step, rather than the output times */
    int steps_per_call;

    /* What one call records. A row has the time and then the stored symbols. */
    double *rows;
    int *first, *last; /* for each node, those that define the polynomial before it */
    double *events;    /* see record_event */
    int row_room, event_room, row_count, event_count;

    /* How far the run has come */
    int next_output, interval, is_over, failure, culprit;
    int is_doubtful;               /* a loop may have been singular */
    int notice_tears[2];           /* -1 for a notice that was not given */
    double notice_times[2];
    double time, steps, crowd_start;
} Job;

static void write_row(const model_work *w, const Job *job, double *row)
{
    row[0] = w->values[vector_symbols[AT_TIME]];
    gather(row + 1, w->values, job->stored, job->stored_count);
}

static void add_row(const model_work *w, Job *job, int first, int last)
{
    write_row(w, job, job->rows + (size_t)job->row_count * (size_t)(job->stored_count + 1));
    job->first[job->row_count] = first;
    job->last[job->row_count++] = last;
}

/* A node at which the solution starts anew. */
static void add_restart(const model_work *w, Job *job)
{
    if (job->is_dense) add_row(w, job, job->row_count, job->row_count);
}

static void add_nodes(model_work *w, Job *job)
{
    int start = job->row_count - 1;
    for (int node = 1; node <= NODES_PER_STEP; node++) {
        interpolate(w, w->end * node / NODES_PER_STEP, w->probe);
        w->probe[AT_TIME] = smaller(w->probe[AT_TIME], w->next[AT_TIME]);
        scatter(w->values, vector_symbols, node < NODES_PER_STEP ? w->probe : w->next, NVECTOR);
        add_row(w, job, start, start + NODES_PER_STEP);
    }
}

/* Adds the output times up to `until`: from the step that was found, or else from the present point. */
static void add_outputs(model_work *w, Job *job, double until, int has_step)
{
    for (; job->next_output < job->time_count && job->times[job->next_output] <= until; job->next_output++) {
        double t = job->times[job->next_output];
        if (has_step) solve_at(w, (t - w->vector[AT_TIME]) / w->h);
        w->values[vector_symbols[AT_TIME]] = t;
        add_row(w, job, 0, 0);
    }
    w->values[vector_symbols[AT_TIME]] = w->vector[AT_TIME];
}

/* Sets the inputs and their slopes to those that hold from now on. */
static void load_inputs(model_instance *m, Job *job)
{
    model_work *w = &m->work;
    while (job->knots[job->interval + 1] <= m->t + same_instant(w, m->t)) job->interval++;
    size_t row = (size_t)job->interval * NU;
    for (int i = 0; i < NU; i++) {
        double slope = job->slopes[row + i];
        w->vector[AT_INPUTS + i] = job->levels[row + i] + slope * (m->t - job->knots[job->interval]);
        w->values[rate_symbols[AT_INPUTS + i]] = slope;
    }
    scatter(w->values, vector_symbols + AT_INPUTS, w->vector + AT_INPUTS, NU);
    w->values[job->next_knot_symbol] = job->knots[job->interval + 1];
}

/* A record has the rows before and after the event, and then a number for each relation. That of a timed relation
 * says whether it was due. That of another is 1 if it crossed its threshold, and 2 if it had been sent back to it. */
static void record_event(model_instance *m, Job *job, int is_at_knot)
{
    model_work *w = &m->work;
    int row_size = job->stored_count + 1;
    int size = 2 * row_size + NG + running.timed_relations;
    double *record = job->events + (size_t)job->event_count * (size_t)size;
    double *relations = record + 2 * row_size;
    write_row(w, job, record);
    for (int i = 0; i < NG; i++) relations[i] = w->has_rebounded[i] || w->returns[i] > 0 ? 2 : 1;
    for (int i = 0; i < running.timed_relations; i++) {
        relations[NG + i] = w->values[deadline_symbols[i]] <= m->t + same_instant(w, m->t);
    }
    if (begin_event(m)) return;
    if (is_at_knot) load_inputs(m, job);
    finish_event(m);
    if (m->status && w->failure != FAILED_CHECK) return;
    for (int i = 0; i < NG; i++) relations[i] *= w->has_crossed[i];
    write_row(w, job, record + row_size);
    job->event_count++;
    add_restart(w, job);
}

static int has_singular_loop(const model_work *w)
{
    return memchr(w->branch, 0, (size_t)running.loops.matrix->blocks) != 0;
}

static void count_step(model_instance *m, Job *job)
{
    model_work *w = &m->work;
    job->steps++;
    job->is_doubtful |= w->careful_steps > 0 || has_singular_loop(w);
    if (count_recent(&w->recent_steps, m->t, job->step_window) > job->max_steps) fail(m, STEP_LIMIT, -1);
    if (count_recent(&w->crawling_steps, m->t, CROWD_WINDOW * w->time_scale) > job->max_crawl)
        fail(m, STEP_VANISHES, -1);
}

/* Takes one step, or passes a knot or an event on time. */
static void move_on(model_instance *m, Job *job)
{
    model_work *w = &m->work;
    double end = job->times[job->time_count - 1];
    int is_at_knot = job->knots[job->interval + 1] <= end + same_instant(w, end);
    double target = is_at_knot ? job->knots[job->interval + 1] : end;
    int is_timed = is_timed_event_first(m, target);
    double stop = smaller(is_timed ? m->next_time : target, end);
    if (!has_reached(m, stop)) {
        StepEnd step_end = find_step(m, stop);
        if (m->status) return;
        if (job->is_dense) add_nodes(w, job);
        else add_outputs(w, job, w->next[AT_TIME], 1);
        if (!accept_step(m, step_end) && step_end == EVENT_END) record_event(m, job, 0);
        else if (!m->status) count_step(m, job);
        return;
    }
    if (!job->is_dense) add_outputs(w, job, m->t, 0);
    is_at_knot = is_at_knot && target <= m->t + same_instant(w, m->t);
    if (is_timed || (is_at_knot && job->needs_event[job->interval + 1])) {
        record_event(m, job, is_at_knot);
    } else if (is_at_knot) {
        load_inputs(m, job);
        w->is_after_break = 1;
        add_restart(w, job);
    } else {
        add_restart(w, job);
        job->is_over = 1;
    }
}

EXPORTED size_t native_instance_size(void)
{
    return sizeof(model_instance);
}

/* The instance must be all zeros. */
EXPORTED void native_start(model_instance *m, Job *job)
{
    model_work *w = &m->work;
    m->t = job->times[0];
    m->rtol = job->rtol;
    m->atol = job->atol;
    m->max_step = job->max_step;
    w->time_scale = job->time_scale;
    copy(w->values, job->values, MODEL_NVALUES);
    copy(w->nominal, job->nominal, N);
    while (job->knots[job->interval + 1] <= m->t + same_instant(w, m->t)) job->interval++;
    recall(w, NREMEMBERED);
    evaluate(w, HELD);
    solve_loops(w, &running.loops, NEW_JACOBIAN);
    restart(m);
}

/* Dense rows start with the node at which the last call ended. */
EXPORTED void native_advance(model_instance *m, Job *job)
{
    model_work *w = &m->work;
    job->row_count = 0;
    job->event_count = 0;
    add_restart(w, job);
    for (int step = 0; step < job->steps_per_call && !job->is_over && !m->status; step++) {
        int is_full = job->is_dense && job->row_count + NODES_PER_STEP + 1 > job->row_room;
        if (is_full || job->event_count == job->event_room) break;
        move_on(m, job);
    }
    job->time = m->t;
    for (int notice = BRANCHES_MEET; notice <= LOOP_JUMPS; notice++) {
        job->notice_tears[notice] = w->notices[notice].is_given ? w->notices[notice].tear : -1;
        job->notice_times[notice] = w->notices[notice].time;
    }
    if (!m->status) return;
    job->is_over = 1;
    job->failure = w->failure;
    job->culprit = w->culprit;
    job->crowd_start = w->recent_events.start;
}

/* Writes the row of the last point that was reached. */
EXPORTED void native_last_row(model_instance *m, const Job *job, double *row)
{
    scatter(m->work.values, vector_symbols, m->work.vector, NVECTOR);
    write_row(&m->work, job, row);
}
