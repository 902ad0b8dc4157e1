/* Between the cells and the nodes of the normal effects. */
#include "frailty_effects.h"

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

void fm_marginals(const fm_loadings *b, const double *value, const double *node_mean,
                  const double *inverse, double *mean, double *variance, double *covariance)
{
    const int *pair = b->pair;
    for (int i = 0; i < b->cells; i++) {
        double m = 0, s = 0;
        for (int e = b->start[i]; e < b->start[i + 1]; e++) {
            double others = 0;
            for (int f = b->start[i]; f < e; f++) {
                const double entry = inverse[*pair++];
                others += entry * value[f];
                covariance[f] += entry * value[e];
            }
            covariance[e] = others + inverse[*pair++] * value[e];
            m += value[e] * node_mean[b->node[e]];
            s += value[e] * (others + covariance[e]);
        }
        mean[i] = m;
        variance[i] = s;
    }
}

void fm_to_nodes(const fm_loadings *b, const double *value, const double *scale,
                 const double *x, double *out)
{
    for (int i = 0; i < b->cells; i++)
        for (int e = b->start[i]; e < b->start[i + 1]; e++)
            out[b->node[e]] += value[e] * (scale[i] * x[i]);
}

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
