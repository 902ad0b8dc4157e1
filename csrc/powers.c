/* The integral over one frailty w, of which kind k of event takes the power p_k:
 *
 *     Z = integral of exp(g(z; s) + sum_k [N_k a_k z - H_k exp(a_k z)]) dz.
 *
 * Here s is the root of theta, z = log(w) / s, and a_k = s p_k is the kind's loading, so a_0 = s.
 * N_k and H_k are the cluster's events and cumulative hazard of that kind. The log density of z
 * is, up to a constant that the caller adds,
 *
 *     gamma: -z^2 f(sz)     log-normal: -z^2 / 2     inverse Gaussian: -z^2 e(sz) - sz / 2,
 *
 * where f(u) = (exp(u) - 1 - u) / u^2 and e is its even part. All are smooth through s = 0.
 *
 * The integrand is log-concave and analytic, so the trapezoid rule converges geometrically. Its
 * nodes start at the mode and go on until the tails are spent, however long the gamma's left one
 * is. The even and the odd nodes are two rules of twice the step, whose difference checks it. */
#include "frailty_joint.h"

#include <stddef.h>

#include "vector.h"

enum { MOST_FEATURES = 2 * FM_MOST_KINDS, MOST_BLOCKS = 20000, MOST_HALVINGS = 4 };

#define SPENT 1e-13      /* the height, against the mode's, at which a tail is dropped */
#define DISAGREEMENT 3e-4 /* of the two coarse rules; the fine rule's error is below its square */
#define SMALL_SCALE 0.05 /* below this s, the closed forms of g's derivatives cancel */

typedef struct {
    int law, kinds;
    double scale, loading[FM_MOST_KINDS], events[FM_MOST_KINDS], hazard[FM_MOST_KINDS];
} cluster_data;

/* Sums over the nodes. The features are each kind's multiplier, then each loading's score. */
typedef struct {
    fm_vector mass, first[MOST_FEATURES], second[MOST_FEATURES][MOST_FEATURES];
    fm_vector z_multiplier[FM_MOST_KINDS], curvature[FM_MOST_KINDS];
} node_sums;

/* Writes f(u) and its first two derivatives. */
static void remainder_of_exp(double u, double out[3])
{
    if (fabs(u) > 0.25) {
        const double rise = expm1(u), rest = rise - u, square = u * u;
        out[0] = rest / square;
        out[1] = (u * rise - 2 * rest) / (square * u);
        out[2] = (square * (rise + 1) - 4 * u * rise + 6 * rest) / (square * square);
        return;
    }
    /* Horner's rule, with derivatives, on the sum of u^n / (n + 2)! up to n = 12. */
    double coefficient = 1 / 87178291200.0, value = 0, first = 0, half_second = 0;
    for (int n = 12; n >= 0; n--) {
        half_second = half_second * u + first;
        first = first * u + value;
        value = value * u + coefficient;
        coefficient *= n + 2;
    }
    out[0] = value, out[1] = first, out[2] = 2 * half_second;
}

/* Writes g and its first two derivatives in s, at any s. */
static FM_COLD void log_density_carefully(int law, double s, double z, double out[3])
{
    double f[3] = {0.5, 0, 0}, mirror[3];
    if (law != FM_POWERED_LOGNORMAL)
        remainder_of_exp(s * z, f);
    const double drift = law == FM_POWERED_INVGAUSS ? z / 2 : 0;
    if (law == FM_POWERED_INVGAUSS) {
        remainder_of_exp(-s * z, mirror);
        f[0] = (f[0] + mirror[0]) / 2, f[1] = (f[1] - mirror[1]) / 2, f[2] = (f[2] + mirror[2]) / 2;
    }
    out[0] = -z * z * f[0] - s * drift;
    out[1] = -z * z * z * f[1] - drift;
    out[2] = -z * z * z * z * f[2];
}

/* Writes the same for four nodes, given w = exp(sz). */
FM_INLINE void log_density(int law, double s, fm_vector z, fm_vector w, fm_vector out[3])
{
    if (law == FM_POWERED_LOGNORMAL) {
        out[0] = fm_times(-0.5, fm_mul(z, z)), out[1] = out[2] = fm_all(0);
        return;
    }
    if (fabs(s) < SMALL_SCALE) {
        double lane[FM_LANES][3];
        for (int j = 0; j < FM_LANES; j++)
            log_density_carefully(law, s, FM_LANE(z, j), lane[j]);
        for (int d = 0; d < 3; d++)
            out[d] = fm_four(lane[0][d], lane[1][d], lane[2][d], lane[3][d]);
        return;
    }
    /* g = -r(u) / s^2, where r = w - 1 - u or cosh(u) - 1 has the derivatives `rise` and `bend`. */
    const fm_vector u = fm_times(s, z);
    fm_vector bend = w, rise = fm_plus(-1, w), rest = fm_sub(rise, u), drift = fm_all(0);
    if (law == FM_POWERED_INVGAUSS) {
        bend = fm_times(0.5, fm_add(w, fm_div(fm_all(1), w)));
        rise = fm_sub(w, bend), rest = fm_plus(-1, bend), drift = fm_times(0.5, z);
    }
    const double inverse = 1 / s, precision = inverse * inverse;
    const fm_vector u_rise = fm_mul(u, rise), lower = fm_sub(fm_times(4, u_rise), fm_times(6, rest));
    out[0] = fm_sub(fm_times(-precision, rest), fm_times(s, drift));
    out[1] = fm_sub(fm_times(precision * inverse, fm_sub(fm_times(2, rest), u_rise)), drift);
    out[2] = fm_times(precision * precision, fm_sub(lower, fm_mul(fm_mul(u, u), bend)));
}

/* Returns a point near the integrand's mode, and writes minus the log's second derivative there. */
static double find_mode(const cluster_data *c, double steepest, double *curvature)
{
    const double s = c->scale, longest = 1.5 / fmax(steepest, 1e-3);
    double z = 0, low = -INFINITY, high = INFINITY;
    for (int iteration = 0; iteration < 1000; iteration++) {
        const double w = exp(s * z);
        double slope = -z, bend = 1;
        if (c->law == FM_POWERED_GAMMA && fabs(s) > 1e-7)
            slope = (1 - w) / s, bend = w;
        else if (c->law == FM_POWERED_INVGAUSS && fabs(s) > 1e-7)
            slope = (1 / w - w) / (2 * s) - s / 2, bend = (w + 1 / w) / 2;
        for (int k = 0; k < c->kinds; k++) {
            const double a = c->loading[k], expected = c->hazard[k] * (a == s ? w : exp(a * z));
            slope += a * (c->events[k] - expected);
            bend += a * a * expected;
        }
        *curvature = bend;
        const double step = slope / bend;
        if (!(step * slope > 0.05))
            break;
        *(slope > 0 ? &low : &high) = z;
        z += fmax(fmin(step, longest), -longest);
        if (!(low < z && z < high))
            z = (low + high) / 2;
    }
    return z;
}

/* Adds the nodes first, first + step, ... until they are spent, and returns whether they were.
 * Heights are relative to exp(*peak), which the first node sets if it is NaN. */
FM_INLINE int add_tail(const cluster_data *c, int kinds, double first, double step, double *peak,
                       node_sums *sums)
{
    /* Along the grid each multiplier is a geometric sequence. The last one is w itself. */
    fm_vector z = fm_line(first, step, fm_four(0, 1, 2, 3)), multiplier[FM_MOST_KINDS + 1];
    double ratio[FM_MOST_KINDS + 1];
    for (int k = 0; k <= kinds; k++) {
        const double a = k < kinds ? c->loading[k] : c->scale;
        multiplier[k] = fm_exp(fm_times(a, z));
        const double one_step = FM_LANE(multiplier[k], 1) / FM_LANE(multiplier[k], 0);
        ratio[k] = (one_step * one_step) * (one_step * one_step);
    }
    for (int block = 0; block < MOST_BLOCKS; block++) {
        fm_vector g[3], feature[MOST_FEATURES], expected[FM_MOST_KINDS];
        log_density(c->law, c->scale, z, multiplier[kinds], g);
        for (int k = 0; k < kinds; k++) {
            expected[k] = fm_times(c->hazard[k], multiplier[k]);
            g[0] = fm_add(g[0], fm_sub(fm_times(c->events[k] * c->loading[k], z), expected[k]));
            feature[k] = multiplier[k];
            feature[kinds + k] = fm_mul(z, fm_sub(fm_all(c->events[k]), expected[k]));
        }
        feature[kinds] = fm_add(feature[kinds], g[1]);
        if (isnan(*peak))
            *peak = FM_LANE(g[0], 0);
        const fm_vector height = fm_exp(fm_plus(-*peak, g[0])), by_z = fm_mul(height, z);
        sums->mass = fm_add(sums->mass, height);
        for (int i = 0; i < 2 * kinds; i++) {
            const fm_vector weighted = fm_mul(height, feature[i]);
            sums->first[i] = fm_add(sums->first[i], weighted);
            for (int j = 0; j <= i; j++)
                sums->second[i][j] = fm_madd(sums->second[i][j], weighted, feature[j]);
        }
        for (int k = 0; k < kinds; k++) {
            sums->z_multiplier[k] = fm_madd(sums->z_multiplier[k], by_z, multiplier[k]);
            sums->curvature[k] = fm_sub(sums->curvature[k], fm_mul(fm_mul(by_z, z), expected[k]));
        }
        sums->curvature[0] = fm_madd(sums->curvature[0], height, g[2]);
        if (!(FM_LANE(height, 3) > SPENT))
            return 1;
        z = fm_line(first + 4 * step * (block + 1), step, fm_four(0, 1, 2, 3));
        for (int k = 0; k <= kinds; k++)
            multiplier[k] = fm_times(ratio[k], multiplier[k]);
    }
    return 0;
}

/* Fills the sums and the log integral, halving the step until the check passes or is given up. */
FM_INLINE int integrate(const cluster_data *c, int kinds, node_sums *sums, double *log_value)
{
    double steepest = c->law == FM_POWERED_LOGNORMAL ? 0 : fabs(c->scale), curvature;
    for (int k = 0; k < kinds; k++)
        steepest = fmax(steepest, fabs(c->loading[k]));
    const double mode = find_mode(c, steepest, &curvature);
    /* The step resolves both the peak and the fall of exp(-H exp(az)). */
    double step = 1 / sqrt(curvature / (0.7 * 0.7) + steepest * steepest / (0.4 * 0.4));
    for (int halving = 0;; halving++, step /= 2) {
        double peak = NAN, alternating = 0;
        int spent = 1;
        sums->mass = fm_all(0);
        for (int i = 0; i < 2 * kinds; i++) {
            sums->first[i] = sums->z_multiplier[i / 2] = sums->curvature[i / 2] = fm_all(0);
            for (int j = 0; j <= i; j++)
                sums->second[i][j] = fm_all(0);
        }
        for (int side = 0; side < 2; side++) {
            spent &= add_tail(c, kinds, mode - side * step, side ? -step : step, &peak, sums);
            /* The even nodes are the first side's even lanes, and the second side's odd ones. */
            const double so_far = fm_total(fm_mul(sums->mass, fm_four(1, -1, 1, -1)));
            alternating = side ? 2 * alternating - so_far : so_far;
        }
        const double mass = fm_total(sums->mass);
        const int agrees = !(fabs(alternating) > DISAGREEMENT * mass);
        *log_value = peak + log(mass * step);
        if (agrees || !spent || halving == MOST_HALVINGS)
            return agrees && spent;
    }
}

/* Returns the posterior covariance of features i and j, given all the means. */
FM_INLINE double covariance_of(const node_sums *sums, double share, const double *mean, int i, int j)
{
    return share * fm_total(i > j ? sums->second[i][j] : sums->second[j][i]) - mean[i] * mean[j];
}

static FM_VECTORISED int integrate_all(int law, int kinds, const double *loading, int clusters,
                                       const int *events, const double *hazard, double *log_value,
                                       double *mean, double *score, double *covariance,
                                       double *mean_slope, double *hessian)
{
    cluster_data c = {.law = law, .kinds = kinds, .scale = loading[0]};
    node_sums sums;
    int missed = 0;
    for (ptrdiff_t i = 0; i < clusters; i++) {
        for (int k = 0; k < kinds; k++) {
            c.events[k] = events[i * kinds + k], c.hazard[k] = hazard[i * kinds + k];
            /* A kind never at risk adds nothing, though its multiplier may have no mean. */
            c.loading[k] = c.hazard[k] == 0 && c.events[k] == 0 ? 0 : loading[k];
        }
        /* A constant count lets the compiler unroll the commonest case. */
        missed += !(kinds == 2 ? integrate(&c, 2, &sums, log_value + i)
                               : integrate(&c, kinds, &sums, log_value + i));
        const double share = 1 / fm_total(sums.mass);
        double first[MOST_FEATURES] = {0};
        for (int f = 0; f < 2 * kinds; f++)
            first[f] = share * fm_total(sums.first[f]);
        for (int k = 0; k < kinds; k++) {
            const ptrdiff_t unit = i * kinds + k, row = unit * kinds;
            mean[unit] = first[k], score[unit] = first[kinds + k];
            for (int j = 0; j < kinds; j++) {
                covariance[row + j] = covariance_of(&sums, share, first, k, j);
                mean_slope[row + j] = covariance_of(&sums, share, first, k, kinds + j);
                hessian[row + j] = covariance_of(&sums, share, first, kinds + k, kinds + j);
            }
            mean_slope[row + k] += share * fm_total(sums.z_multiplier[k]);
            hessian[row + k] += share * fm_total(sums.curvature[k]);
        }
    }
    return missed;
}

int fm_integrate_powers(int law, int kinds, const double *loading, int clusters, const int *events,
                        const double *hazard, double *log_value, double *mean, double *score,
                        double *covariance, double *mean_slope, double *hessian)
{
    return integrate_all(law, kinds, loading, clusters, events, hazard, log_value, mean, score,
                         covariance, mean_slope, hessian);
}

void fm_multiply_blocks(int clusters, int kinds, int columns, const double *block,
                        const double *change, double *out)
{
    for (ptrdiff_t i = 0; i < clusters; i++, change += kinds * columns)
        for (int k = 0; k < kinds; k++, block += kinds)
            for (int column = 0; column < columns; column++) {
                double total = 0;
                for (int j = 0; j < kinds; j++)
                    total += block[j] * change[j * columns + column];
                *out++ = total;
            }
}
