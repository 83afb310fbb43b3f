/* ---- FMI 2.0: Model Exchange and Co-Simulation ---- */

#if !defined FMI2_FUNCTION_PREFIX && !defined FMI2_OVERRIDE_FUNCTION_PREFIX
#define FMI2_FUNCTION_PREFIX model_
#endif
#include "fmi2Functions.h"

#define NOT_OFFERED (int)say(fmu, ERROR, __func__, "this FMU does not offer that")

static void pass_message(const Fmu *fmu, Status status, const char *text)
{
    ((fmi2CallbackLogger)fmu->logger)(fmu->environment, fmu->name, (fmi2Status)status, categories[status], text);
}

/* The logger takes the message as a format of printf. */
static const char *special_characters(void)
{
    return "#%";
}

const char *fmi2GetTypesPlatform(void)
{
    return fmi2TypesPlatform;
}

const char *fmi2GetVersion(void)
{
    return fmi2Version;
}

fmi2Status fmi2SetDebugLogging(fmi2Component fmu, fmi2Boolean on, size_t count, const fmi2String names[])
{
    ALLOWED_IN(ANY_MODE);
    return (int)set_logging(fmu, on, count, names);
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
    const fmi2CallbackFunctions *callbacks, fmi2Boolean visible, fmi2Boolean logging)
{
    if (!callbacks) return NULL;
    Fmu *fmu = instantiate(name, guid, logging, callbacks->componentEnvironment, (void (*)(void))callbacks->logger);
    if (fmu) fmu->is_co_simulation = type == fmi2CoSimulation;
    return fmu;
}

void fmi2FreeInstance(fmi2Component fmu)
{
    free_instance(fmu);
}

fmi2Status fmi2SetupExperiment(fmi2Component fmu, fmi2Boolean has_tolerance, fmi2Real tolerance, fmi2Real start,
    fmi2Boolean has_stop, fmi2Real stop)
{
    ALLOWED_IN(INSTANTIATED);
    set_up_experiment(fmu, has_tolerance, tolerance, start, has_stop, stop);
    return fmi2OK;
}

fmi2Status fmi2EnterInitializationMode(fmi2Component fmu)
{
    ALLOWED_IN(INSTANTIATED);
    return (int)enter_mode(fmu, INITIALIZING);
}

fmi2Status fmi2ExitInitializationMode(fmi2Component fmu)
{
    ALLOWED_IN(INITIALIZING);
    return (int)exit_initialization(fmu);
}

fmi2Status fmi2Terminate(fmi2Component fmu)
{
    ALLOWED_IN(RUNNING);
    return (int)enter_mode(fmu, TERMINATED);
}

fmi2Status fmi2Reset(fmi2Component fmu)
{
    ALLOWED_IN(ANY_MODE);
    reset(fmu);
    return fmi2OK;
}

#define ACCESSORS(Name, type) \
    fmi2Status fmi2Get##Name(fmi2Component fmu, const fmi2ValueReference references[], size_t count, \
                             fmi2##Name values[]) \
    { \
        ALLOWED_IN(ANY_MODE); \
        for (size_t i = 0; i < count; i++) { \
            double value = 0; \
            TRY(get_value(fmu, references[i], type, &value)); \
            values[i] = (fmi2##Name)value; \
        } \
        return fmi2OK; \
    } \
    fmi2Status fmi2Set##Name(fmi2Component fmu, const fmi2ValueReference references[], size_t count, \
                             const fmi2##Name values[]) \
    { \
        ALLOWED_IN(BEFORE_START | RUNNING); \
        for (size_t i = 0; i < count; i++) TRY(set_value(fmu, references[i], type, (double)values[i])); \
        return fmi2OK; \
    }

ACCESSORS(Real, REAL)
ACCESSORS(Integer, INTEGER)
ACCESSORS(Boolean, BOOLEAN)

fmi2Status fmi2GetString(fmi2Component fmu, const fmi2ValueReference references[], size_t count, fmi2String values[])
{
    return count > 0 ? NOT_OFFERED : fmi2OK;
}

fmi2Status fmi2SetString(fmi2Component fmu, const fmi2ValueReference references[], size_t count,
    const fmi2String values[])
{
    return count > 0 ? NOT_OFFERED : fmi2OK;
}

fmi2Status fmi2GetDirectionalDerivative(fmi2Component fmu, const fmi2ValueReference unknowns[], size_t unknown_count,
    const fmi2ValueReference knowns[], size_t known_count, const fmi2Real seeds[], fmi2Real results[])
{
    ALLOWED_IN(INITIALIZING | RUNNING | TERMINATED);
    return (int)differentiate(fmu, unknowns, unknown_count, knowns, known_count, seeds, results);
}

fmi2Status fmi2GetFMUstate(fmi2Component fmu, fmi2FMUstate *saved)
{
    ALLOWED_IN(ANY_MODE);
    return (int)save_state(fmu, saved);
}

fmi2Status fmi2SetFMUstate(fmi2Component fmu, fmi2FMUstate saved)
{
    ALLOWED_IN(ANY_MODE);
    return (int)restore_state(fmu, saved);
}

fmi2Status fmi2FreeFMUstate(fmi2Component fmu, fmi2FMUstate *saved)
{
    free_state(saved);
    return fmi2OK;
}

fmi2Status fmi2SerializedFMUstateSize(fmi2Component fmu, fmi2FMUstate saved, size_t *size)
{
    *size = SERIALIZED_SIZE;
    return fmi2OK;
}

fmi2Status fmi2SerializeFMUstate(fmi2Component fmu, fmi2FMUstate saved, fmi2Byte bytes[], size_t size)
{
    return (int)serialize_state(fmu, saved, bytes, size);
}

fmi2Status fmi2DeSerializeFMUstate(fmi2Component fmu, const fmi2Byte bytes[], size_t size, fmi2FMUstate *saved)
{
    return (int)deserialize_state(fmu, bytes, size, saved);
}

fmi2Status fmi2EnterEventMode(fmi2Component fmu)
{
    EXCHANGE_IN(RUNNING);
    return (int)enter_event_mode(fmu);
}

fmi2Status fmi2NewDiscreteStates(fmi2Component fmu, fmi2EventInfo *info)
{
    EXCHANGE_IN(EVENT_MODE);
    Status status = update_discrete_states(fmu, &info->valuesOfContinuousStatesChanged);
    double deadline = AS_FMU->state.model.next_time;
    info->newDiscreteStatesNeeded = fmi2False;
    info->terminateSimulation = has_terminated(fmu);
    info->nominalsOfContinuousStatesChanged = fmi2False;
    info->nextEventTimeDefined = isfinite(deadline) != 0;
    info->nextEventTime = info->nextEventTimeDefined ? deadline : 0;
    return (int)status;
}

fmi2Status fmi2EnterContinuousTimeMode(fmi2Component fmu)
{
    EXCHANGE_IN(EVENT_MODE);
    return (int)leave_event_mode(fmu, CONTINUOUS_MODE);
}

fmi2Status fmi2CompletedIntegratorStep(fmi2Component fmu, fmi2Boolean no_rollback, fmi2Boolean *event,
    fmi2Boolean *terminate)
{
    EXCHANGE_IN(CONTINUOUS_MODE);
    Status status = complete_step(fmu, event);
    *terminate = has_terminated(fmu);
    return (int)status;
}

fmi2Status fmi2SetTime(fmi2Component fmu, fmi2Real t)
{
    EXCHANGE_IN(BEFORE_START | RUNNING);
    set_time(fmu, t);
    return fmi2OK;
}

fmi2Status fmi2SetContinuousStates(fmi2Component fmu, const fmi2Real x[], size_t count)
{
    EXCHANGE_IN(BEFORE_START | RUNNING);
    return (int)set_states(fmu, x, count);
}

fmi2Status fmi2GetContinuousStates(fmi2Component fmu, fmi2Real x[], size_t count)
{
    EXCHANGE_IN(ANY_MODE);
    return (int)get_states(fmu, x, count);
}

fmi2Status fmi2GetDerivatives(fmi2Component fmu, fmi2Real f[], size_t count)
{
    EXCHANGE_IN(ANY_MODE);
    return (int)get_vector(fmu, DERIVATIVES, AS_FMU->f, MODEL_NX, f, count);
}

fmi2Status fmi2GetEventIndicators(fmi2Component fmu, fmi2Real g[], size_t count)
{
    EXCHANGE_IN(ANY_MODE);
    return (int)get_vector(fmu, GUARDS, AS_FMU->g, MODEL_NG, g, count);
}

fmi2Status fmi2GetNominalsOfContinuousStates(fmi2Component fmu, fmi2Real nominals[], size_t count)
{
    EXCHANGE_IN(ANY_MODE);
    return (int)get_nominals(fmu, nominals, count);
}

/* FMI 2.0 ends a run by discarding the step. The importer then asks whether the FMU has terminated, and when. */
fmi2Status fmi2DoStep(fmi2Component fmu, fmi2Real t, fmi2Real h, fmi2Boolean no_rollback)
{
    ALLOWED_IN(STEP_MODE);
    TRY(do_step(fmu, t, h));
    return has_terminated(fmu) ? fmi2Discard : fmi2OK;
}

fmi2Status fmi2GetBooleanStatus(fmi2Component fmu, const fmi2StatusKind kind, fmi2Boolean *value)
{
    ALLOWED_IN(STEP_MODE | TERMINATED);
    *value = AS_FMU->state.model.status == MODEL_TERMINATED;
    return kind == fmi2Terminated ? fmi2OK : fmi2Discard;
}

fmi2Status fmi2GetRealStatus(fmi2Component fmu, const fmi2StatusKind kind, fmi2Real *value)
{
    ALLOWED_IN(STEP_MODE | TERMINATED);
    *value = AS_FMU->state.model.t;
    return kind == fmi2LastSuccessfulTime ? fmi2OK : fmi2Discard;
}

/* ---- The rest of the standard, which modelDescription.xml does not offer ---- */

fmi2Status fmi2GetStatus(fmi2Component fmu, const fmi2StatusKind kind, fmi2Status *value)
{
    return fmi2Discard;
}

fmi2Status fmi2GetIntegerStatus(fmi2Component fmu, const fmi2StatusKind kind, fmi2Integer *value)
{
    return fmi2Discard;
}

fmi2Status fmi2GetStringStatus(fmi2Component fmu, const fmi2StatusKind kind, fmi2String *value)
{
    return fmi2Discard;
}

fmi2Status fmi2CancelStep(fmi2Component fmu)
{
    return NOT_OFFERED;
}

fmi2Status fmi2SetRealInputDerivatives(fmi2Component fmu, const fmi2ValueReference references[], size_t count,
    const fmi2Integer orders[], const fmi2Real values[])
{
    return NOT_OFFERED;
}

fmi2Status fmi2GetRealOutputDerivatives(fmi2Component fmu, const fmi2ValueReference references[], size_t count,
    const fmi2Integer orders[], fmi2Real values[])
{
    return NOT_OFFERED;
}
