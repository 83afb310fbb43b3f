/* An example: prints the trajectory as CSV. Arguments set parameters and inputs (mass=2.5) and start values
 * (x.start=1), in SI units. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "model.h"

/* @experiment */

static void report(void *severity, double t, const char *place, const char *message)
{
    fprintf(stderr, "%s%s%s: at time %.9g: %s\n", place, *place ? ": " : "", (char *)severity, t, message);
}

/* The number that a name stands for, or null. */
static double *find_number(model_instance *m, char *name)
{
    int position = model_find(model_parameters, name);
    if (position >= 0) return &m->p[position];
    position = model_find(model_inputs, name);
    if (position >= 0) return &m->u[position];
    char *dot = strrchr(name, '.');
    if (!dot || strcmp(dot, ".start")) return NULL;
    *dot = 0;
    position = model_find(model_starts, name);
    *dot = '.';
    return position >= 0 ? &m->start[position] : NULL;
}

static int assign(model_instance *m, char *argument)
{
    char *equals = strrchr(argument, '=');
    if (!equals) return 0;
    char *rest;
    double value = strtod(equals + 1, &rest);
    *equals = 0;
    double *number = find_number(m, argument);
    *equals = '=';
    if (!number || *rest || rest == equals + 1 || !isfinite(value)) return 0;
    *number = value;
    return 1;
}

static void print_header(void)
{
    printf("time");
    for (const model_variable *output = model_output_list; output->name; output++) {
        const char *quote = strpbrk(output->name, "\",;\t\r\n") ? "\"" : "";
        printf(",%s", quote);
        for (const char *c = output->name; *c; c++) {
            if (*c == '"') putchar('"');
            putchar(*c);
        }
        printf("%s", quote);
    }
    putchar('\n');
}

static void print_row(model_instance *m, double t)
{
    static double y[MODEL_NY + 1];
    if (model_outputs(m, y) != MODEL_OK) {
        int i = 0;
        while (isfinite(y[i])) i++;
        fprintf(stderr, "error: at time %.9g: %s has no finite value\n", t, model_output_list[i].name);
        exit(1);
    }
    printf("%.17g", t);
    for (int i = 0; i < MODEL_NY; i++) printf(",%.17g", y[i]);
    putchar('\n');
}

int main(int argc, char **argv)
{
    static model_instance m;
    model_defaults(&m);
    if (STOP_TIME > START_TIME) m.max_step = (STOP_TIME - START_TIME) / 100;
    m.warn = report;
    m.context = "warning";
    for (int i = 1; i < argc; i++) {
        if (!assign(&m, argv[i])) {
            fprintf(stderr, "error: '%s' is not NAME=NUMBER for a tunable parameter, an input or a start value\n",
                    argv[i]);
            return 2;
        }
    }
    print_header();
    model_initialize(&m, START_TIME);
    for (long i = 0; i <= INTERVALS; i++) {
        double t = i == INTERVALS ? STOP_TIME : START_TIME + i * ((STOP_TIME - START_TIME) / INTERVALS);
        if (model_advance(&m, t) != MODEL_OK) break;
        print_row(&m, t);
    }
    if (m.status == MODEL_TERMINATED) {
        print_row(&m, m.t);
        report("terminated", m.t, m.place, m.message);
    } else if (m.status != MODEL_OK) {
        report("error", m.t, m.place, m.message);
        return 1;
    }
    return fflush(stdout) ? 1 : 0;
}
