/* ---- Derivatives for the caller, by the chain rule over the templates' partial derivatives ---- */

/* Carries w->tangents from the operands of each assignment to its target. */
static void propagate(model_work *w, unsigned programs)
{
    for (const Run *run = runs; run->rows > 0; run++) {
        if (!(run->programs & programs)) continue;
        for (int row = 0; row < run->rows; row++) {
            int first = run->first_slot + row * run->width;
            double sum = 0;
            for (int slot = first + 1; slot < first + run->width; slot++) {
                double tangent = w->tangents[slots[slot]];
                if (tangent != 0) sum += w->partials[slot] * tangent;
            }
            w->tangents[slots[first]] = sum;
        }
    }
}

/* Columns of one colour share no row, so one pass finds all of them (Curtis, Powell and Reid, 1974). */
static void write_jacobian(model_work *w, double *entries)
{
    evaluate(w, RATES);
    differentiate(w, RATES);
    fill(w->tangents, 0, MODEL_NVALUES);
    for (int colour = 0; colour < NCOLOURS; colour++) {
        for (int j = 0; j < N; j++) w->tangents[vector_symbols[j]] = column_colour[j] == colour;
        propagate(w, RATES);
        for (int j = 0; j < N; j++) {
            if (column_colour[j] != colour) continue;
            for (int e = model_jacobian_start[j]; e < model_jacobian_start[j + 1]; e++) {
                entries[e] = w->tangents[rate_symbols[model_jacobian_row[e]]];
            }
        }
    }
}

/* The tears follow by the implicit function theorem: they move so that the residuals stay zero. */
static int write_derivatives(model_work *w, const model_direction *along, model_derivatives *result)
{
    const Loops *loops = &running.loops;
    evaluate(w, DIFFERENTIATED);
    differentiate(w, DIFFERENTIATED);
    fill(w->tangents, 0, MODEL_NVALUES);
    scatter(w->tangents, vector_symbols, along->x, NX);
    scatter(w->tangents, vector_symbols + AT_TIME, &along->t, 1);
    scatter(w->tangents, vector_symbols + AT_INPUTS, along->u, NU);
    if (NZ > 0) {
        if (!factorize(w, loops->matrix, &w->loop_factors)) return 0;
        propagate(w, loops->before | loops->inside);
        gather(w->newton_step, w->tangents, loops->residuals, NZ);
        solve_linear(w, loops->matrix, &w->loop_factors, w->newton_step, w->newton_step);
        scatter(w->tangents, loops->tears, w->newton_step, NZ);
    }
    propagate(w, DIFFERENTIATED);
    gather(result->f, w->tangents, rate_symbols, NX);
    gather(result->g, w->tangents, running.distance, NG);
    gather(result->y, w->tangents, output_symbols, MODEL_NY);
    return 1;
}
