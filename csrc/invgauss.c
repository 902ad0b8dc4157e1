/* Inverse Gaussian frailty with mean 1 and variance theta > 0.
 *
 * N is the event count and H the cumulative hazard.
 * With z = sqrt(1 + 2 theta H), the Bessel function of half-integer order gives
 *
 *   phi = exp((1 - z) / theta) z^-N sum_{k < N} t_k,
 *   t_k = (N - 1 + k)! / (k! (N - 1 - k)!) (theta / 2z)^k.
 *
 * Every derivative is a moment of k under the weights t_k. They have one peak, so
 * summing outwards from it takes O(sqrt N) terms.
 */
#include "family.h"

/* The log of the sum of the t_k, and the moments of k under those weights. */
typedef struct {
    double log_sum, mean;
    double excess; /* variance minus mean, which cancels if formed afterwards */
} series;

/* Returns log(count!), by Stirling's series from 20 on. lgamma is slower, and writes to a
 * global. */
static double log_factorial(int count)
{
    if (count < 20) {
        double product = 1;
        for (int k = 2; k <= count; k++)
            product *= k;
        return log(product);
    }
    const double n = count, r = 1 / (n * n);
    const double rest = 1.0 / 12 - r * (1.0 / 360 - r * (1.0 / 1260 - r * (1.0 / 1680 - r / 1188)));
    return (n + 0.5) * log(n) - n + 0.9189385332046728 + rest / n;
}

/* Returns the sum and moments of the t_k, for N = `events` and x = theta / 2z. */
static series sum_series(int events, double x)
{
    if (events < 2)
        return (series){0, 0, 0};
    /* t_{k+1} / t_k = (N + k)(N - 1 - k) x / (k + 1) passes 1 at the peak. */
    const double n = events, pairs = n * (n - 1) * x;
    const double root = 2 * (pairs - 1) /
                        (1 + x + sqrt((1 - x) * (1 - x) + 4 * x * pairs));
    const int peak = (int)fmin(fmax(ceil(root), 0), n - 1);
    double sum = 1, first = 0, falling = 0, term = 1;
    for (int k = peak; k < events - 1 && (term > 1e-20 || k < 3); k++) {
        const double d = k + 1 - peak;
        term *= (n + k) * (n - 1 - k) * x / (k + 1);
        sum += term;
        first += term * d;
        falling += term * d * (d - 1);
    }
    term = 1;
    for (int k = peak - 1; k >= 0 && term > 1e-20; k--) {
        const double d = k - peak;
        term *= (k + 1) / ((n + k) * (n - 1 - k) * x);
        sum += term;
        first += term * d;
        falling += term * d * (d - 1);
    }
    const double log_peak = peak ? log_factorial(events + peak - 1) - log_factorial(peak) -
                                       log_factorial(events - peak - 1) + peak * log(x)
                                 : 0;
    first /= sum;
    return (series){log_peak + log(sum), peak + first, falling / sum - first * first - peak};
}

/* Fills out[FM_QUANTITIES] at one event count and hazard. */
static void exact(fm_family *family, int events, double hazard, double *out)
{
    const double theta = family->theta, z2 = 1 + 2 * theta * hazard, z = sqrt(z2);
    const series k = sum_series(events, theta / (2 * z));
    const double variance = k.excess + k.mean, power = events + k.mean;
    const double dlog_z = hazard / z2, dlog_x = 1 / theta - dlog_z, g = hazard / (1 + z);

    out[FM_MEAN] = 1 / z + theta * power / z2;
    out[FM_VARIANCE] = theta * (z + theta * (2 * power + variance)) / (z2 * z2);
    out[FM_DMEAN] = -dlog_z / z + power / (z2 * z2) + theta * variance * dlog_x / z2;
    out[FM_LOG_PHI] = -2 * g - 0.5 * events * log1p(2 * theta * hazard) + k.log_sum;
    out[FM_DLOG_PHI] = 2 * g * g / z - events * dlog_z + k.mean * dlog_x;
    out[FM_D2LOG_PHI] = -2 * g * g * g * (1 + 3 * z) / (z * z2) +
                        2 * events * dlog_z * dlog_z + k.excess * dlog_x * dlog_x +
                        k.mean * dlog_z * (3 * dlog_z - 2 / theta);
    family->work += 10 + sqrt(events);
}

/* Returns the law with the variance theta > 0, or NULL when out of memory. */
fm_family *fm_invgauss_new(double theta)
{
    fm_family *family = fm_family_new(sizeof(fm_family), theta, exact);
    if (family) {
        family->reach = 1 / (2 * theta);
        family->shift = fmin(family->reach, 1);
    }
    return family;
}
