/* ---- Ending a run, and the model's asserts ---- */

static const struct {
    model_status status;
    const char *message;
} failures[] = {
    [NO_START] = {MODEL_SOLVE_FAILED, "the initial equations have no solution"},
    [CONFLICTING_START] = {MODEL_SOLVE_FAILED, "the initial equations contradict each other"},
    [UNSOLVED_EVENT] = {MODEL_SOLVE_FAILED, "the equations have no solution after an event"},
    [RESTLESS_EVENT] = {MODEL_SOLVE_FAILED, "an event does not settle: discrete values keep changing"},
    [BRANCH_ENDS] = {MODEL_SOLVE_FAILED, "an algebraic loop has no solution on the branch that it has followed"},
    [STEP_VANISHES] = {MODEL_STEP_FAILED, "the step size shrank to nothing: the solution ends, or grows without bound"},
    [STEP_LIMIT] = {MODEL_STEP_FAILED, "the limit on the number of steps is reached: raise max_steps"},
    [CHATTER] = {MODEL_EVENTS_ACCUMULATE, "events chatter: this condition switches back as soon as it has switched"},
    [ACCUMULATION] = {MODEL_EVENTS_ACCUMULATE, "events accumulate: this condition comes true ever sooner"},
    [CROWDING] = {MODEL_EVENTS_ACCUMULATE, "events accumulate or chatter"}};

static model_status set_status(model_instance *m, model_status status, const char *place, const char *message)
{
    m->status = status;
    m->place = place;
    m->message = message;
    return status;
}

/* `relation` is the number of the condition that is to blame, or -1. */
static model_status fail(model_instance *m, Failure failure, int relation)
{
    m->work.failure = failure;
    m->work.culprit = relation;
    const char *place = relation < 0 ? "" : places[relation_place[relation]];
    return set_status(m, failures[failure].status, place, failures[failure].message);
}

/* What an algebraic loop can do that does not end the run. Each is said once. */
typedef enum { BRANCHES_MEET, LOOP_JUMPS } Notice;

static void give_notice(model_instance *m, Notice notice, int tear)
{
    static const char *const texts[] = {
        [BRANCHES_MEET] = "an algebraic loop passes a point at which two of its solutions meet",
        [LOOP_JUMPS] = "the solution of an algebraic loop ends, and the run goes on with another"};
    model_work *w = &m->work;
    if (w->notices[notice].is_given) return;
    w->notices[notice].is_given = 1;
    w->notices[notice].time = notice == BRANCHES_MEET ? w->meeting_time : m->t;
    w->notices[notice].tear = tear;
    if (m->warn) m->warn(m->context, w->notices[notice].time, "", texts[notice]);
}

static char *write_text(char *out, const char *text)
{
    while (*text) *out++ = *text++;
    return out;
}

static char *write_exponent(char *out, int exponent)
{
    out = write_text(out, exponent < 0 ? "e-" : "e+");
    if (exponent < 0) exponent = -exponent;
    if (exponent >= 100) *out++ = (char)('0' + exponent / 100);
    *out++ = (char)('0' + exponent / 10 % 10);
    *out++ = (char)('0' + exponent % 10);
    return out;
}

/* Writes six significant digits in the style of %g, for targets that have no stdio. */
static char *write_number(char *out, double number)
{
    enum { DIGITS = 6 };
    if (isnan(number)) return write_text(out, "nan");
    if (number < 0) *out++ = '-';
    number = fabs(number);
    if (isinf(number)) return write_text(out, "inf");
    if (number < DBL_MIN) return write_text(out, "0");
    int exponent = (int)floor(log10(number));
    long mantissa = lround(number / pow(10, exponent) * 1e5);
    if (mantissa >= 1000000) {
        mantissa /= 10;
        exponent++;
    }
    char digits[DIGITS];
    for (int i = DIGITS - 1; i >= 0; i--, mantissa /= 10) digits[i] = (char)('0' + mantissa % 10);
    int significant = DIGITS;
    while (significant > 1 && digits[significant - 1] == '0') significant--;
    int is_scientific = exponent < -4 || exponent >= DIGITS;
    int before_point = is_scientific ? 1 : exponent + 1;
    if (before_point <= 0) out = write_text(out, "0.");
    for (int i = before_point; i < 0; i++) *out++ = '0';
    for (int i = 0; i < significant || i < before_point; i++) {
        if (i == before_point && i > 0) *out++ = '.';
        *out++ = digits[i];
    }
    return is_scientific ? write_exponent(out, exponent) : out;
}

/* The message of a check, with its numbers as they are now. */
static const char *write_message(model_work *w, int check)
{
    const double *number = w->values + check_first_number[check];
    char *out = w->text;
    evaluate(w, MOVING);
    for (const char *c = messages[check_message[check]].text; *c; c++) {
        if (*c == '%' && *++c == 'g') {
            out = write_number(out, *number++);
        } else {
            *out++ = *c;
        }
    }
    *out = 0;
    return w->text;
}

/* Each warning is given once, however many components share it. An error outranks a terminate. */
static model_status run_checks(model_instance *m)
{
    model_work *w = &m->work;
    int ending = -1;
    if (MODEL_NC > 0) evaluate(w, CHECKS);
    for (int check = 0; check < MODEL_NC; check++) {
        if (w->values[check_holds[check]] != 0) continue;
        int number = check_message[check];
        if (messages[number].status != MODEL_OK) {
            if (ending < 0 || messages[number].status > messages[check_message[ending]].status) ending = check;
        } else if (!w->warned[number]) {
            w->warned[number] = 1;
            if (m->warn) m->warn(m->context, m->t, messages[number].place, write_message(w, check));
        }
    }
    if (ending < 0) return MODEL_OK;
    const Message *message = &messages[check_message[ending]];
    w->failure = FAILED_CHECK;
    return set_status(m, message->status, message->place, write_message(w, ending));
}
