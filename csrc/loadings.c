/* Products with the sparse matrix B, (cells, nodes), in
 *
 *     eta = B u,
 *
 * where u holds the normal effects and eta each cell's log frailty. In every function `b` is
 * the pattern of B, sorted by cell, and value[entries] holds its entries in that order. A
 * "packed" array is laid out as fm_pattern says. */
#include "frailty_effects.h"

/* Adds the sites to the effects' precision and linear term.
 * In: tau[cells] and nu[cells].
 * Out: adds B' diag(tau) B to the packed `matrix`, and B' nu to right[nodes]. */
void fm_add_sites(const fm_loadings *b, const double *value, const double *tau,
                  const double *nu, double *matrix, double *right)
{
    const int *pair = b->pair;
    for (int i = 0; i < b->cells; i++) {
        for (int e = b->start[i]; e < b->start[i + 1]; e++) {
            const double scaled = tau[i] * value[e];
            right[b->node[e]] += nu[i] * value[e];
            for (int f = b->start[i]; f <= e; f++)
                matrix[*pair++] += scaled * value[f];
        }
    }
}

/* Finds the marginal law of each cell's eta.
 * In: node_mean[nodes], and the effects' covariance as the packed `inverse`.
 * Out: mean[cells], variance[cells], and covariance[entries] of each entry's node with its
 * cell. */
void fm_marginals(const fm_loadings *b, const double *value, const double *node_mean,
                  const double *inverse, double *mean, double *variance, double *covariance)
{
    const int *pair = b->pair;
    for (int i = 0; i < b->cells; i++) {
        double cell_mean = 0, cell_variance = 0;
        for (int e = b->start[i]; e < b->start[i + 1]; e++) {
            double others = 0;
            for (int f = b->start[i]; f < e; f++) {
                const double entry = inverse[*pair++];
                others += entry * value[f];
                covariance[f] += entry * value[e];
            }
            covariance[e] = others + inverse[*pair++] * value[e];
            cell_mean += value[e] * node_mean[b->node[e]];
            cell_variance += value[e] * (others + covariance[e]);
        }
        mean[i] = cell_mean;
        variance[i] = cell_variance;
    }
}

/* Adds B' (scale x) to out[nodes], given scale[cells] and x[cells]. */
void fm_to_nodes(const fm_loadings *b, const double *value, const double *scale,
                 const double *x, double *out)
{
    for (int i = 0; i < b->cells; i++)
        for (int e = b->start[i]; e < b->start[i + 1]; e++)
            out[b->node[e]] += value[e] * (scale[i] * x[i]);
}

/* Writes scale (B u) + residual x to out[cells], given u[nodes] and the rest by cell. */
void fm_to_cells(const fm_loadings *b, const double *value, const double *scale,
                 const double *u, const double *residual, const double *x, double *out)
{
    for (int i = 0; i < b->cells; i++) {
        double sum = 0;
        for (int e = b->start[i]; e < b->start[i + 1]; e++)
            sum += value[e] * u[b->node[e]];
        out[i] = scale[i] * sum + residual[i] * x[i];
    }
}
