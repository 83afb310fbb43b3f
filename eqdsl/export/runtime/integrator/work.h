/* ---- The integrator's memory. Do not use it: it changes between versions of eqdsl. ---- */

/* @sizes */

/* The integrator's vector holds the states, the unknowns of the loops, time and the inputs. */
#define MODEL_NVECTOR (MODEL_N + 1 + MODEL_NU)

typedef struct {
    int matrix;                             /* the number of the one whose pivots these are, or 0 */
    double entry[MODEL_NLU + 1];            /* of L and U */
    int entry_row[MODEL_NLU + 1];
    int upper_start[MODEL_NMATRIX + 1];     /* for each column, where its part of U starts */
    int lower_start[MODEL_NMATRIX + 1];     /* and its part of L */
    double inverse_pivot[MODEL_NMATRIX + 1];
    int column_of_row[MODEL_NMATRIX + 1];   /* in which a row is the pivot */
    double row_weight[MODEL_NMATRIX + 1];   /* makes rows of different units comparable */
    double coupling[MODEL_NENTRIES + 1];    /* the entries that lie above the diagonal blocks */
    signed char sign[MODEL_NMATRIX + 1];    /* of each block's determinant; 0 if it is singular */
    signed char parity[MODEL_NMATRIX + 1];  /* of each block's exchanges of rows */
} model_factors;

typedef struct {
    /* The equations */
    double values[MODEL_NVALUES];           /* of all symbols */
    double partials[MODEL_NSLOTS];          /* of each assignment, in each of its operands */
    double tangents[MODEL_NVALUES];
    double saved_values[MODEL_NVALUES];
    double w[MODEL_NW + 1];                 /* scratch space for CasADi's code */
    long long iw[MODEL_NIW + 1];

    /* Linear algebra */
    model_factors step_factors, loop_factors;
    double dense[MODEL_NMATRIX + 1];
    int visited[MODEL_NMATRIX + 1], reached[MODEL_NMATRIX + 1], path[MODEL_NMATRIX + 1], resume[MODEL_NMATRIX + 1];

    /* Loops */
    double newton_point[MODEL_NTEARS + 1], newton_step[MODEL_NTEARS + 1], newton_next[MODEL_NTEARS + 1];
    double guess[MODEL_NTEARS + 1];
    signed char branch[MODEL_NMATRIX + 1];  /* the signs of the determinants on the branch that is followed */
    int has_met_branch, meeting_tear;       /* the sign of a determinant has turned, and that of which loop */
    double meeting_time;
    int tears_limit;                        /* whether the last step failed for the tears alone */
    int careful_steps;                      /* still to be taken with the loops solved at every stage */

    /* The step */
    double time_scale;                      /* the length of a typical run */
    double nominal[MODEL_N + 1], peak[MODEL_N + 1];
    double vector[MODEL_NVECTOR];           /* at the start of the step */
    double next[MODEL_NVECTOR];             /* at its end */
    double probe[MODEL_NVECTOR], defect[MODEL_NVECTOR], first_rates[MODEL_NVECTOR];
    double stage[8][MODEL_NVECTOR];
    double polynomial[4][MODEL_NVECTOR];
    int is_linearized;                      /* the partials are still those at the start of the step */
    double h;                               /* the length of the step */
    double end;                             /* the fraction of it that is used */
    double next_h;                          /* proposed for the next step; 0 before the first */
    double ideal_h;                         /* what the last step could have been; 0 if that is not known */
    double h_after_break;                   /* proposed for the first step after the next event or knot */
    int is_after_break;
    long steps;                             /* since the last stop */

    /* Switching functions */
    struct model_sample {
        double fraction;                    /* of the step */
        double value[MODEL_NSWITCHING + 1];
    } samples[8];
    signed char side[MODEL_NSWITCHING + 1]; /* the sign that each has until it switches; 0 if there is none */
    double margin[MODEL_NSWITCHING + 1];    /* below which its changes are put down to rounding */
    int rough_strides[MODEL_NSWITCHING + 1];
    double stride;                          /* the time over which the functions are nearly straight */
    int is_step_spoiled;
    int was_single_stride;                  /* they were so over the whole of the last search */

    /* Events */
    double earlier_discretes[MODEL_ND + 1], earlier_states[MODEL_NX + 1];
    double cycle_distance[MODEL_ND + 1];
    char is_in_cycle[MODEL_ND + 1];
    char earlier_held[MODEL_NG + 1], has_crossed[MODEL_NG + 1];
    char has_rebounded[MODEL_NG + 1];       /* a reinit has sent the relation back towards its threshold */
    int rebounds;                           /* how many have */
    int returns[MODEL_NG + 1];              /* how often in a row each relation has switched straight back */
    double last_event;
    struct model_counter {
        double start, count;
    } recent_events, recent_steps, crawling_steps;

    /* Messages */
    char warned[MODEL_NMESSAGES + 1];
    char text[MODEL_NTEXT];
    struct {
        int is_given, tear;
        double time;
    } notices[2];
    int failure, culprit;                   /* why the run ended, and which relation is to blame */

    /* What the caller's arrays held when they were last read */
    double solved[MODEL_NVECTOR];
    double known_p[MODEL_NP + 1], held_u[MODEL_NU + 1];
} model_work;
