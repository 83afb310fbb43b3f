/* ---- Sparse LU factorisation ----
 *
 * The matrices arrive in block upper triangular form, each block ordered for little fill and with a good entry on
 * its diagonal. Only the diagonal blocks are factorised, a column at a time with partial pivoting (Gilbert and
 * Peierls, SIAM J. Sci. Stat. Comput. 9, 1988). As in KLU (Davis and Palamadai Natarajan, ACM TOMS 37, 2010), the
 * pivots and the pattern are used again for as long as the pivots stay large enough.
 */

#define PREFER_DIAGONAL 1e-2 /* the diagonal is the pivot unless it is smaller than this share of its column */
#define KEEP_PIVOT 1e-4      /* an earlier pivot is kept down to this share */
#define ZERO_PIVOT 1e-9      /* stands in for a pivot of zero, as a share of its row */

/* An infinite slope, as of sqrt at 0, is left out. Error control or damping then keeps the step short. */
static double matrix_entry(const model_work *w, const Matrix *a, int entry)
{
    double partial = w->partials[a->partial[entry]];
    return isfinite(partial) ? partial : 0;
}

/* A row's weight is one over the largest change that its unknowns can make in it. */
static void weigh_rows(const model_work *w, const Matrix *a, model_factors *f)
{
    fill(f->row_weight, 0, a->size);
    for (int column = 0; column < a->size; column++) {
        double size = 1 + fabs(w->values[a->symbol[column]]);
        for (int e = a->inner_start[column]; e < a->column_start[column + 1]; e++) {
            double *largest = &f->row_weight[a->row[e]];
            *largest = larger(fabs(matrix_entry(w, a, e)) * size, *largest);
        }
    }
    for (int row = 0; row < a->size; row++) {
        f->row_weight[row] = f->row_weight[row] > DBL_MIN ? 1 / f->row_weight[row] : 1;
    }
}

/* Lists the rows that eliminating a column touches, each before those it changes, by a depth-first search through L.
 * They fill w->reached from the returned position to the matrix's size. */
static int find_reached_rows(model_work *w, const Matrix *a, const model_factors *f, int column)
{
    int first = a->size;
    for (int e = a->inner_start[column]; e < a->column_start[column + 1]; e++) {
        if (w->visited[a->row[e]] == column) continue;
        int depth = 0;
        w->path[0] = a->row[e];
        while (depth >= 0) {
            int row = w->path[depth];
            int earlier = f->column_of_row[row];
            int end = earlier < 0 ? 0 : f->upper_start[earlier + 1];
            if (w->visited[row] != column) {
                w->visited[row] = column;
                w->resume[depth] = earlier < 0 ? 0 : f->lower_start[earlier];
            }
            while (w->resume[depth] < end && w->visited[f->entry_row[w->resume[depth]]] == column) w->resume[depth]++;
            if (w->resume[depth] < end) {
                w->path[depth + 1] = f->entry_row[w->resume[depth]];
                depth++;
            } else {
                w->reached[--first] = row;
                depth--;
            }
        }
    }
    return first;
}

/* The best of the reached rows that are not pivots yet. The matrix is structurally regular, so there is one. */
static int choose_pivot(const model_work *w, const Matrix *a, const model_factors *f, int column, int first)
{
    int pivot = -1;
    double best = -1;
    for (int i = first; i < a->size; i++) {
        int row = w->reached[i];
        if (f->column_of_row[row] >= 0) continue;
        double merit = fabs(w->dense[row]) * f->row_weight[row];
        if (row == column) merit /= PREFER_DIAGONAL;
        if (pivot < 0 || merit > best || (merit == best && row == column)) {
            pivot = row;
            best = merit;
        }
    }
    return pivot;
}

/* Returns the pivot, which may be zero, or NaN if the factors outgrow their space. L is indexed by row here. */
static double eliminate_column(model_work *w, const Matrix *a, model_factors *f, int column)
{
    double *dense = w->dense;
    int first = find_reached_rows(w, a, f, column);
    int used = f->upper_start[column];
    if (used + a->size - first > MODEL_NLU) return NAN;
    for (int i = first; i < a->size; i++) dense[w->reached[i]] = 0;
    for (int e = a->inner_start[column]; e < a->column_start[column + 1]; e++) {
        dense[a->row[e]] += matrix_entry(w, a, e);
    }
    for (int i = first; i < a->size; i++) {
        int row = w->reached[i];
        int earlier = f->column_of_row[row];
        if (earlier < 0) continue;
        f->entry_row[used] = earlier;
        f->entry[used++] = dense[row];
        for (int e = f->lower_start[earlier]; e < f->upper_start[earlier + 1]; e++) {
            dense[f->entry_row[e]] -= f->entry[e] * dense[row];
        }
    }
    int pivot_row = choose_pivot(w, a, f, column, first);
    double pivot = dense[pivot_row];
    f->column_of_row[pivot_row] = column;
    f->inverse_pivot[column] = pivot != 0 ? 1 / pivot : f->row_weight[pivot_row] / ZERO_PIVOT;
    f->lower_start[column] = used;
    for (int i = first; i < a->size; i++) {
        int row = w->reached[i];
        if (f->column_of_row[row] >= 0) continue;
        f->entry_row[used] = row;
        f->entry[used++] = dense[row] * f->inverse_pivot[column];
    }
    f->upper_start[column + 1] = used;
    return pivot;
}

/* The sign of the permutation of a block's rows: each cycle of even length turns it. */
static signed char permutation_sign(model_work *w, const model_factors *f, int first, int end)
{
    signed char sign = 1;
    for (int row = first; row < end; row++) w->path[row] = 0;
    for (int start = first; start < end; start++) {
        if (w->path[start]) continue;
        for (int row = f->column_of_row[start]; row != start; row = f->column_of_row[row]) {
            w->path[row] = 1;
            sign = (signed char)-sign;
        }
    }
    return sign;
}

static signed char times_sign(signed char sign, double number)
{
    return (signed char)(sign * ((number > 0) - (number < 0)));
}

static int factorize_with_pivoting(model_work *w, const Matrix *a, model_factors *f)
{
    f->matrix = 0;
    weigh_rows(w, a, f);
    for (int row = 0; row < a->size; row++) {
        f->column_of_row[row] = -1;
        w->visited[row] = -1;
    }
    f->upper_start[0] = 0;
    for (int block = 0; block < a->blocks; block++) {
        signed char sign = 1;
        for (int column = a->block_start[block]; column < a->block_start[block + 1]; column++) {
            double pivot = eliminate_column(w, a, f, column);
            if (isnan(pivot)) return 0;
            sign = times_sign(sign, pivot);
        }
        f->parity[block] = permutation_sign(w, f, a->block_start[block], a->block_start[block + 1]);
        f->sign[block] = times_sign(sign, f->parity[block]);
    }
    /* From here on, a row goes by the number of the column in which it is the pivot. */
    for (int column = 0; column < a->size; column++) {
        for (int e = f->lower_start[column]; e < f->upper_start[column + 1]; e++) {
            f->entry_row[e] = f->column_of_row[f->entry_row[e]];
        }
    }
    copy(w->dense, f->row_weight, a->size);
    scatter(f->row_weight, f->column_of_row, w->dense, a->size);
    f->matrix = a->number;
    return 1;
}

/* Eliminates a column with the earlier pattern. Returns the pivot, or 0 if it has become too small. */
static double eliminate_again(model_work *w, const Matrix *a, model_factors *f, int column)
{
    double *dense = w->dense;
    for (int e = a->inner_start[column]; e < a->column_start[column + 1]; e++) {
        dense[f->column_of_row[a->row[e]]] += matrix_entry(w, a, e);
    }
    for (int u = f->upper_start[column]; u < f->lower_start[column]; u++) {
        int earlier = f->entry_row[u];
        double factor = dense[earlier];
        f->entry[u] = factor;
        dense[earlier] = 0;
        for (int e = f->lower_start[earlier]; e < f->upper_start[earlier + 1]; e++) {
            dense[f->entry_row[e]] -= f->entry[e] * factor;
        }
    }
    double pivot = dense[column];
    double limit = fabs(pivot) * f->row_weight[column] / KEEP_PIVOT;
    if (!(limit > 0)) return 0;
    dense[column] = 0;
    f->inverse_pivot[column] = 1 / pivot;
    for (int e = f->lower_start[column]; e < f->upper_start[column + 1]; e++) {
        int row = f->entry_row[e];
        if (fabs(dense[row]) * f->row_weight[row] > limit) return 0;
        f->entry[e] = dense[row] * f->inverse_pivot[column];
        dense[row] = 0;
    }
    return pivot;
}

static int factorize_with_earlier_pivots(model_work *w, const Matrix *a, model_factors *f)
{
    fill(w->dense, 0, a->size);
    for (int block = 0; block < a->blocks; block++) {
        signed char sign = f->parity[block];
        for (int column = a->block_start[block]; column < a->block_start[block + 1]; column++) {
            sign = times_sign(sign, eliminate_again(w, a, f, column));
            if (sign == 0) return 0;
        }
        f->sign[block] = sign;
    }
    return 1;
}

/* Factorises the matrix at the present w->partials. Returns 0 if that fails. */
static int factorize(model_work *w, const Matrix *a, model_factors *f)
{
    w->partials[PARTIAL_OF_TARGET] = -1;
    for (int column = 0; column < a->size; column++) {
        for (int e = a->column_start[column]; e < a->inner_start[column]; e++) f->coupling[e] = matrix_entry(w, a, e);
    }
    if (f->matrix == a->number && factorize_with_earlier_pivots(w, a, f)) return 1;
    return factorize_with_pivoting(w, a, f);
}

/* Solves A x = -b. Both hold only the matrix's own equations and unknowns: the rows of the intermediate variables
 * have no right-hand side, since those were computed from their equations. x and b may be the same array. */
static void solve_linear(model_work *w, const Matrix *a, const model_factors *f, const double *b, double *x)
{
    double *dense = w->dense;
    fill(dense, 0, a->size);
    for (int i = 0; i < a->unknowns; i++) dense[f->column_of_row[a->row_of_equation[i]]] = -b[i];
    for (int block = a->blocks - 1; block >= 0; block--) {
        int first = a->block_start[block];
        int end = a->block_start[block + 1];
        for (int column = first; column < end - 1; column++) {
            double known = dense[column];
            for (int e = f->lower_start[column]; e < f->upper_start[column + 1]; e++) {
                dense[f->entry_row[e]] -= f->entry[e] * known;
            }
        }
        for (int column = end - 1; column >= first; column--) {
            double known = dense[column] * f->inverse_pivot[column];
            dense[column] = known;
            for (int e = f->upper_start[column]; e < f->lower_start[column]; e++) {
                dense[f->entry_row[e]] -= f->entry[e] * known;
            }
            for (int e = a->column_start[column]; e < a->inner_start[column]; e++) {
                dense[f->column_of_row[a->row[e]]] -= f->coupling[e] * known;
            }
        }
    }
    gather(x, dense, a->column_of_unknown, a->unknowns);
}
