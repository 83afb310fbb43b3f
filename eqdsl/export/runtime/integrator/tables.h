/* ---- The kinds of table that describe a model ----
 *
 * Every quantity of the model has a number, its symbol, which is its position in work.values.
 */

/* Applies a template to rows of symbols. Each row has its target first, and then the operands. */
typedef void template_loop(const int *slots, int rows, double *values, double *partials, double *w, long long *iw);
extern template_loop *const model_evaluators[], *const model_differentiators[];

typedef struct {
    int template_number;
    int first_slot;    /* in the table `slots` */
    int rows;
    int width;         /* slots in each row */
    unsigned programs; /* that need these rows */
} Run;

/* A Jacobian by columns. It has a row and a column for each of its unknowns, and for each intermediate variable. */
typedef struct {
    int number; /* from 1 on */
    int size, blocks, unknowns;
    const int *block_start;
    const int *column_start;
    const int *inner_start;       /* a column's entries above its diagonal block come before this */
    const int *row, *partial;     /* of each entry; the latter is a position in work.partials */
    const int *symbol;            /* of each column */
    const int *row_of_equation, *column_of_unknown;
} Matrix;

typedef struct {
    int count;
    const int *tears, *residuals;
    const int *nominals; /* the symbols that hold the tears' nominal values, or -1 */
    unsigned before;     /* the program for what the loops need */
    unsigned inside;     /* and for what depends on their tears */
    const Matrix *matrix;
} Loops;

/* What is solved at one instant: at the start, or at an event. */
typedef struct {
    Loops loops;
    unsigned continuous, discrete, resets;        /* programs */
    int relations, timed_relations;               /* the timed ones follow the others */
    const int *held, *truth, *distance, *band;    /* for each relation */
    int discretes;
    const int *discrete_symbols;
    int reinits;
    const int *reinit_target, *reinit_condition, *reinit_value;
    int is_start;
} Problem;

/* Of an assert or a terminate. In the text, %g stands for a number and %% for a per cent sign. */
typedef struct {
    model_status status; /* with which it ends a run; OK for a warning */
    const char *place, *text;
} Message;

enum {
    NX = MODEL_NX,
    NZ = MODEL_NZ,
    N = MODEL_N,
    NU = MODEL_NU,
    ND = MODEL_ND,
    NG = MODEL_NG,
    NVECTOR = MODEL_NVECTOR,
    AT_TIME = N,       /* positions in the integrator's vector */
    AT_INPUTS = N + 1
};
