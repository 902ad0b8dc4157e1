/* The interface for several normal effects, which are fitted by expectation propagation.
 *
 * The effects u, one for each node, are jointly normal. A cell is the rows that share the log
 * frailty eta = (B u)[cell], where B is a sparse matrix of loadings. Its likelihood, exp(N eta
 * - H exp(eta)) for N events and the cumulative hazard H, is replaced by a Gaussian site with
 * parameters tau and nu, so that the posterior precision of u is
 *
 *     P = prior precision + B' diag(tau) B.
 *
 * tilted.c updates the sites, cholesky.c factors P, and loadings.c multiplies by B. */
#ifndef FM_FRAILTY_EFFECTS_H
#define FM_FRAILTY_EFFECTS_H

/* A cell's effect eta is normal, tilted by exp(N eta - H w) with w = exp(eta). */
enum fm_tilted {
    FM_TILTED_LOG,       /* the log of the integral */
    FM_TILTED_MEAN,      /* of w */
    FM_TILTED_VARIANCE,  /* of w */
    FM_TILTED_SLOPE,     /* of the log integral, in the normal's mean */
    FM_TILTED_CURVATURE, /* minus its second derivative there */
    FM_TILTED
};

/* Fills out[FM_TILTED][count], to about 14 digits, or 9 if quick. */
void fm_tilt(int count, int quick, const int *events, const double *hazard,
             const double *mean, const double *variance, double *out);

/* A cell's site is its Gaussian stand-in, exp(nu eta - tau eta^2 / 2). */
enum fm_site {
    FM_SITE_TAU,
    FM_SITE_NU,
    FM_SITE_LOG,      /* the cell's term of the log integral, at the old site */
    FM_SITE_MEAN,     /* of w */
    FM_SITE_CENTRE,   /* the mean of eta */
    FM_SITE_LEAN,     /* the slope of w's regression on eta */
    FM_SITE_RESIDUAL, /* the variance of w about that line */
    FM_SITE
};

/* From eta's marginal mean and variance under the old sites, fills out[FM_SITE][count] for
 * the cells from .. to - 1, to about 9 digits. `from` is a multiple of 4. */
void fm_update_sites(int from, int to, int count, const int *events, const double *hazard,
                     const double *mean, const double *variance, const double *tau,
                     const double *nu, double *out);

/* Where the lower triangle of a symmetric matrix and of its LDL' factor lies in an array.
 * The first `lead` columns are sparse, each with its diagonal first and its rows ascending.
 * The others follow as a dense square, by columns, which the caller factors and inverts. */
typedef struct {
    int nodes, lead;
    const int *start; /* [lead + 1] */
    const int *row;
} fm_pattern;

/* The entries of each column of the factor, if row k of the matrix has entries in the
 * columns column[start[k] .. start[k + 1]), all below k. Also the elimination tree. Gives up
 * and returns 0 past `most` entries. mark[nodes] is scratch. */
int fm_count_fill(int nodes, const int *start, const int *column, double most, int *parent,
                  int *mark, int *count);

/* Fills row[] for the first `lead` columns. next[lead] holds their starts, and is used up. */
void fm_list_fill(int nodes, int lead, const int *start, const int *column, const int *parent,
                  int *mark, int *next, int *row);

/* Where each entry (first, second) lies; -1 if it is outside the pattern. */
void fm_locate(const fm_pattern *pattern, int count, const int *first, const int *second,
               int *place);

/* Factors the sparse columns in place, and leaves their Schur complement in the square. */
void fm_factor_lead(const fm_pattern *pattern, double *matrix);

/* Given the inverse in the square, fills in the inverse at the sparse columns' entries. */
void fm_invert_lead(const fm_pattern *pattern, const double *factor, double *inverse);

/* The parts of a solve before and after the square's. */
void fm_solve_down(const fm_pattern *pattern, const double *factor, double *x);
void fm_solve_up(const fm_pattern *pattern, const double *factor, double *x);

/* The sparse matrix B of eta = B u, by cells. `pair` runs over the cells, over each one's
 * entries, and over its entries up to that one, and says where their nodes' entry lies. */
typedef struct {
    int cells;
    const int *start; /* [cells + 1] */
    const int *node;
    const int *pair;
} fm_loadings;

/* Adds B' diag(tau) B to the matrix, and B' nu to `right`. */
void fm_add_sites(const fm_loadings *b, const double *value, const double *tau,
                  const double *nu, double *matrix, double *right);

/* Each cell's mean and variance; and at each entry, its node's covariance with the cell. */
void fm_marginals(const fm_loadings *b, const double *value, const double *node_mean,
                  const double *inverse, double *mean, double *variance, double *covariance);

/* out = B' (scale x), and out = scale (B u) + residual x. */
void fm_to_nodes(const fm_loadings *b, const double *value, const double *scale,
                 const double *x, double *out);
void fm_to_cells(const fm_loadings *b, const double *value, const double *scale,
                 const double *u, const double *residual, const double *x, double *out);

#endif
