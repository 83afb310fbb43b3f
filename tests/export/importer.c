/* An importer of FMI 3.0 that is compiled with an FMU's sources, so that the sanitizers see them.
 * It makes calls in a random order, as no importer should. The FMU may refuse them, but must stay sound. */
#include <stdio.h>
#include <stdlib.h>

#define FMI3_FUNCTION_PREFIX Importers_
#include "fmi3Functions.h"

static unsigned pick(unsigned count)
{
    static unsigned long long seed = 1;
    seed = seed * 6364136223846793005u + 1442695040888963407u;
    return (unsigned)(seed >> 33) % count;
}

static void ignore(fmi3InstanceEnvironment environment, fmi3Status status, fmi3String category, fmi3String message) {}

static fmi3Status pass_through_bytes(fmi3Instance fmu, fmi3FMUState *state)
{
    size_t size;
    fmi3SerializedFMUStateSize(fmu, *state, &size);
    fmi3Byte *bytes = calloc(size, 1);
    fmi3SerializeFMUState(fmu, *state, bytes, size);
    if (pick(2)) bytes[pick((unsigned)size)] ^= 1;
    fmi3FreeFMUState(fmu, state);
    fmi3Status status = fmi3DeserializeFMUState(fmu, bytes, size, state);
    free(bytes);
    return status;
}

static fmi3Status call(fmi3Instance fmu, fmi3FMUState *state)
{
    fmi3ValueReference reference = pick(20), other = pick(20);
    fmi3Float64 real = pick(5) * 0.5, time = 0, result;
    fmi3Int32 integer = (fmi3Int32)pick(3);
    fmi3Boolean a = pick(2), b, c, d, e;
    switch (pick(22)) {
    case 0: return fmi3EnterInitializationMode(fmu, a, 1e-5, 0, a, 3);
    case 1: return fmi3ExitInitializationMode(fmu);
    case 2: return fmi3GetFloat64(fmu, &reference, 1, &real, 1);
    case 3: return fmi3SetFloat64(fmu, &reference, 1, &real, 1);
    case 4: return fmi3GetInt32(fmu, &reference, 1, &integer, 1);
    case 5: return fmi3SetInt32(fmu, &reference, 1, &integer, 1);
    case 6: return fmi3SetBoolean(fmu, &reference, 1, &a, 1);
    case 7: return fmi3GetDirectionalDerivative(fmu, &reference, 1, &other, 1, &real, 1, &result, 1);
    case 8: return fmi3GetFMUState(fmu, state);
    case 9: return fmi3SetFMUState(fmu, *state);
    case 10: return pick(8) ? fmi3OK : pass_through_bytes(fmu, state);
    case 11: return fmi3EnterEventMode(fmu);
    case 12: return fmi3UpdateDiscreteStates(fmu, &a, &b, &c, &d, &e, &time);
    case 13: return fmi3EnterContinuousTimeMode(fmu);
    case 14: return fmi3CompletedIntegratorStep(fmu, a, &b, &c);
    case 15: return fmi3SetTime(fmu, real);
    case 16: return fmi3SetContinuousStates(fmu, &real, 1);
    case 17: return fmi3GetContinuousStateDerivatives(fmu, &real, pick(2));
    case 18: return fmi3EnterStepMode(fmu);
    case 19: return pick(10) ? fmi3OK : fmi3Terminate(fmu);
    case 20: return pick(10) ? fmi3OK : fmi3Reset(fmu);
    default:
        reference = 0;
        fmi3GetFloat64(fmu, &reference, 1, &time, 1);
        return fmi3DoStep(fmu, time, real, a, &b, &c, &d, &result);
    }
}

int main(int argc, char **argv)
{
    int accepted = 0;
    if (argc != 2 || fmi3InstantiateModelExchange("x", "wrong", NULL, 0, 1, NULL, ignore)) return 1;
    for (int round = 0; round < 40; round++) {
        fmi3Instance fmu = round % 2 ? fmi3InstantiateModelExchange("x", argv[1], NULL, 0, 1, NULL, ignore)
                                     : fmi3InstantiateCoSimulation("x", argv[1], NULL, 0, 1, pick(2), pick(2), NULL, 0,
                                                                   NULL, ignore, NULL);
        fmi3FMUState state = NULL;
        for (int i = 0; i < 400; i++) accepted += call(fmu, &state) == fmi3OK;
        fmi3FreeFMUState(fmu, &state);
        fmi3FreeInstance(fmu);
    }
    printf("%d", accepted);
    return 0;
}
