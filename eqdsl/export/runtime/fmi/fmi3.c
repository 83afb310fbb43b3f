/* ---- FMI 3.0: Model Exchange and Co-Simulation ---- */

#ifndef FMI3_FUNCTION_PREFIX
#define FMI3_FUNCTION_PREFIX model_
#endif
#include "fmi3Functions.h"

static void pass_message(const Fmu *fmu, Status status, const char *text)
{
    ((fmi3LogMessageCallback)fmu->logger)(fmu->environment, (fmi3Status)status, categories[status], text);
}

static const char *special_characters(void)
{
    return "#";
}

const char *fmi3GetVersion(void)
{
    return fmi3Version;
}

fmi3Status fmi3SetDebugLogging(fmi3Instance fmu, fmi3Boolean on, size_t count, const fmi3String names[])
{
    ALLOWED_IN(ANY_MODE);
    return (int)set_logging(fmu, on, count, names);
}

fmi3Instance fmi3InstantiateModelExchange(fmi3String name, fmi3String token, fmi3String resources,
    fmi3Boolean visible, fmi3Boolean logging, fmi3InstanceEnvironment environment, fmi3LogMessageCallback log)
{
    return instantiate(name, token, logging, environment, (void (*)(void))log);
}

fmi3Instance fmi3InstantiateCoSimulation(fmi3String name, fmi3String token, fmi3String resources,
    fmi3Boolean visible, fmi3Boolean logging, fmi3Boolean event_mode, fmi3Boolean early_return,
    const fmi3ValueReference intermediate[], size_t count, fmi3InstanceEnvironment environment,
    fmi3LogMessageCallback log, fmi3IntermediateUpdateCallback update)
{
    Fmu *fmu = instantiate(name, token, logging, environment, (void (*)(void))log);
    if (!fmu) return NULL;
    fmu->is_co_simulation = 1;
    fmu->uses_event_mode = event_mode;
    fmu->may_return_early = early_return;
    return fmu;
}

fmi3Instance fmi3InstantiateScheduledExecution(fmi3String name, fmi3String token, fmi3String resources,
    fmi3Boolean visible, fmi3Boolean logging, fmi3InstanceEnvironment environment, fmi3LogMessageCallback log,
    fmi3ClockUpdateCallback update, fmi3LockPreemptionCallback lock, fmi3UnlockPreemptionCallback unlock)
{
    return NULL;
}

void fmi3FreeInstance(fmi3Instance fmu)
{
    free_instance(fmu);
}

fmi3Status fmi3EnterInitializationMode(fmi3Instance fmu, fmi3Boolean has_tolerance, fmi3Float64 tolerance,
    fmi3Float64 start, fmi3Boolean has_stop, fmi3Float64 stop)
{
    ALLOWED_IN(INSTANTIATED);
    set_up_experiment(fmu, has_tolerance, tolerance, start, has_stop, stop);
    return (int)enter_mode(fmu, INITIALIZING);
}

fmi3Status fmi3ExitInitializationMode(fmi3Instance fmu)
{
    ALLOWED_IN(INITIALIZING);
    return (int)exit_initialization(fmu);
}

fmi3Status fmi3Terminate(fmi3Instance fmu)
{
    ALLOWED_IN(RUNNING);
    return (int)enter_mode(fmu, TERMINATED);
}

fmi3Status fmi3Reset(fmi3Instance fmu)
{
    ALLOWED_IN(ANY_MODE);
    reset(fmu);
    return fmi3OK;
}

#define ACCESSORS(Name, type) \
    fmi3Status fmi3Get##Name(fmi3Instance fmu, const fmi3ValueReference references[], size_t count, \
                             fmi3##Name values[], size_t size) \
    { \
        ALLOWED_IN(ANY_MODE); \
        REQUIRE(size == count, "all variables are scalars"); \
        for (size_t i = 0; i < count; i++) { \
            double value = 0; \
            TRY(get_value(fmu, references[i], type, &value)); \
            values[i] = (fmi3##Name)value; \
        } \
        return fmi3OK; \
    } \
    fmi3Status fmi3Set##Name(fmi3Instance fmu, const fmi3ValueReference references[], size_t count, \
                             const fmi3##Name values[], size_t size) \
    { \
        ALLOWED_IN(BEFORE_START | RUNNING); \
        REQUIRE(size == count, "all variables are scalars"); \
        for (size_t i = 0; i < count; i++) TRY(set_value(fmu, references[i], type, (double)values[i])); \
        return fmi3OK; \
    }

ACCESSORS(Float64, REAL)
ACCESSORS(Int32, INTEGER)
ACCESSORS(Int64, ENUMERATION)
ACCESSORS(Boolean, BOOLEAN)

fmi3Status fmi3GetDirectionalDerivative(fmi3Instance fmu, const fmi3ValueReference unknowns[], size_t unknown_count,
    const fmi3ValueReference knowns[], size_t known_count, const fmi3Float64 seeds[], size_t seed_count,
    fmi3Float64 results[], size_t result_count)
{
    ALLOWED_IN(INITIALIZING | RUNNING | TERMINATED);
    REQUIRE(seed_count == known_count && result_count == unknown_count, "all variables are scalars");
    return (int)differentiate(fmu, unknowns, unknown_count, knowns, known_count, seeds, results);
}

fmi3Status fmi3GetFMUState(fmi3Instance fmu, fmi3FMUState *saved)
{
    ALLOWED_IN(ANY_MODE);
    return (int)save_state(fmu, saved);
}

fmi3Status fmi3SetFMUState(fmi3Instance fmu, fmi3FMUState saved)
{
    ALLOWED_IN(ANY_MODE);
    return (int)restore_state(fmu, saved);
}

fmi3Status fmi3FreeFMUState(fmi3Instance fmu, fmi3FMUState *saved)
{
    free_state(saved);
    return fmi3OK;
}

fmi3Status fmi3SerializedFMUStateSize(fmi3Instance fmu, fmi3FMUState saved, size_t *size)
{
    *size = SERIALIZED_SIZE;
    return fmi3OK;
}

fmi3Status fmi3SerializeFMUState(fmi3Instance fmu, fmi3FMUState saved, fmi3Byte bytes[], size_t size)
{
    return (int)serialize_state(fmu, saved, bytes, size);
}

fmi3Status fmi3DeserializeFMUState(fmi3Instance fmu, const fmi3Byte bytes[], size_t size, fmi3FMUState *saved)
{
    return (int)deserialize_state(fmu, bytes, size, saved);
}

fmi3Status fmi3EnterEventMode(fmi3Instance fmu)
{
    ALLOWED_IN(RUNNING);
    REQUIRE(!AS_FMU->is_co_simulation || AS_FMU->uses_event_mode, "the instance was made without event mode");
    return (int)enter_event_mode(fmu);
}

fmi3Status fmi3UpdateDiscreteStates(fmi3Instance fmu, fmi3Boolean *again, fmi3Boolean *terminate,
    fmi3Boolean *nominals_changed, fmi3Boolean *states_changed, fmi3Boolean *has_next_time, fmi3Float64 *next_time)
{
    ALLOWED_IN(EVENT_MODE);
    int have_states_changed;
    Status status = update_discrete_states(fmu, &have_states_changed);
    double deadline = AS_FMU->state.model.next_time;
    *again = fmi3False;
    *terminate = has_terminated(fmu);
    *nominals_changed = fmi3False;
    *states_changed = have_states_changed;
    *has_next_time = isfinite(deadline);
    *next_time = *has_next_time ? deadline : 0;
    return (int)status;
}

fmi3Status fmi3EnterContinuousTimeMode(fmi3Instance fmu)
{
    EXCHANGE_IN(EVENT_MODE);
    return (int)leave_event_mode(fmu, CONTINUOUS_MODE);
}

fmi3Status fmi3CompletedIntegratorStep(fmi3Instance fmu, fmi3Boolean no_rollback, fmi3Boolean *event,
    fmi3Boolean *terminate)
{
    EXCHANGE_IN(CONTINUOUS_MODE);
    int needs_event;
    Status status = complete_step(fmu, &needs_event);
    *event = needs_event;
    *terminate = has_terminated(fmu);
    return (int)status;
}

fmi3Status fmi3SetTime(fmi3Instance fmu, fmi3Float64 t)
{
    EXCHANGE_IN(BEFORE_START | RUNNING);
    set_time(fmu, t);
    return fmi3OK;
}

fmi3Status fmi3SetContinuousStates(fmi3Instance fmu, const fmi3Float64 x[], size_t count)
{
    EXCHANGE_IN(BEFORE_START | RUNNING);
    return (int)set_states(fmu, x, count);
}

fmi3Status fmi3GetContinuousStates(fmi3Instance fmu, fmi3Float64 x[], size_t count)
{
    ALLOWED_IN(ANY_MODE);
    return (int)get_states(fmu, x, count);
}

fmi3Status fmi3GetContinuousStateDerivatives(fmi3Instance fmu, fmi3Float64 f[], size_t count)
{
    ALLOWED_IN(ANY_MODE);
    return (int)get_vector(fmu, DERIVATIVES, AS_FMU->f, MODEL_NX, f, count);
}

fmi3Status fmi3GetEventIndicators(fmi3Instance fmu, fmi3Float64 g[], size_t count)
{
    ALLOWED_IN(ANY_MODE);
    return (int)get_vector(fmu, GUARDS, AS_FMU->g, MODEL_NG, g, count);
}

fmi3Status fmi3GetNominalsOfContinuousStates(fmi3Instance fmu, fmi3Float64 nominals[], size_t count)
{
    ALLOWED_IN(ANY_MODE);
    return (int)get_nominals(fmu, nominals, count);
}

fmi3Status fmi3GetNumberOfContinuousStates(fmi3Instance fmu, size_t *count)
{
    *count = MODEL_NX;
    return fmi3OK;
}

fmi3Status fmi3GetNumberOfEventIndicators(fmi3Instance fmu, size_t *count)
{
    *count = MODEL_NG;
    return fmi3OK;
}

fmi3Status fmi3EnterStepMode(fmi3Instance fmu)
{
    ALLOWED_IN(EVENT_MODE);
    REQUIRE(AS_FMU->is_co_simulation, "only Co-Simulation has a step mode");
    return (int)leave_event_mode(fmu, STEP_MODE);
}

fmi3Status fmi3DoStep(fmi3Instance fmu, fmi3Float64 t, fmi3Float64 h, fmi3Boolean no_rollback, fmi3Boolean *event,
    fmi3Boolean *terminate, fmi3Boolean *early, fmi3Float64 *reached)
{
    ALLOWED_IN(STEP_MODE);
    Status status = do_step(fmu, t, h);
    const State *state = &AS_FMU->state;
    *event = state->event_is_pending;
    *terminate = has_terminated(fmu);
    *early = (*event || *terminate) && AS_FMU->may_return_early && state->model.t < t + h;
    *reached = *early || state->model.status ? state->model.t : t + h;
    return (int)status;
}

/* ---- The rest of the standard, which modelDescription.xml does not offer ---- */

/* @unsupported */
