/* The parts of a unit's log-likelihood, with their derivatives in their inputs, at many values
 * of the log frailty u. frailty_units.h defines them. Counts of nodes are multiples of 4. */
#ifndef FM_UNIT_PARTS_H
#define FM_UNIT_PARTS_H

#include <stddef.h>

#include "frailty_units.h"
#include "quadrature.h"
#include "vector.h"

enum { MOST_INPUTS = 3 };

/* One part's derivatives: the first at each node, and the posterior means of the second. */
typedef struct {
    double first[MOST_INPUTS][FM_MOST_NODES];
    double second[MOST_INPUTS][MOST_INPUTS];
} part_slopes;

/* Returns the number of inputs that each part has. */
static inline int inputs_of_part(const fm_units *units)
{
    return units->form == FM_ON_HAZARD ? 1 : MOST_INPUTS;
}

/* Returns the place of a part's first input. */
static inline ptrdiff_t place_of_part(const fm_units *units, int part)
{
    return units->count + (ptrdiff_t)part * inputs_of_part(units);
}

/* Returns the chance of an event under the cumulative hazards x, kept above 0. */
FM_INLINE fm_vector chance_of_event(fm_vector x)
{
    return fm_sub(fm_all(1e-300), fm_expm1(fm_times(-1, x)));
}

/* Returns the sum of the log-likelihoods of the intervals from .. to - 1, at the frailties w. */
FM_INLINE fm_vector interval_logs(const fm_units *units, int from, int to, fm_vector w)
{
    const double *width = units->input + units->count;
    fm_vector sum = fm_all(0);
    for (int j = from; j < to; j++)
        sum = fm_madd(sum, fm_all(units->weight[j]), fm_log(chance_of_event(fm_times(width[j], w))));
    return sum;
}

/* Differentiates one interval's log-likelihood in its cumulative hazard. */
FM_INLINE void interval_slopes(double width, double weight, const fm_rule *rule, const double *w,
                               part_slopes *out)
{
    fm_vector bend = fm_all(0);
    for (int k = 0; k < rule->count; k += FM_LANES) {
        const fm_vector frailty = fm_load(w + k);
        const fm_vector chance = chance_of_event(fm_times(width, frailty));
        const fm_vector per_chance = fm_div(frailty, chance);
        const fm_vector slope = fm_times(weight, fm_mul(per_chance, fm_line(1, -1, chance)));
        fm_store(out->first[0] + k, slope);
        bend = fm_madd(bend, fm_mul(fm_load(rule->share + k), slope), per_chance);
    }
    out->second[0][0] = -fm_total(bend);
}

/* A function's value and first two derivatives. */
typedef struct {
    double value, slope, bend;
} expansion;

/* Returns G, the cumulative hazard of a standard law of log time. */
static inline expansion standard_cumhaz(int form, double z)
{
    if (form == FM_ON_EXTREME) {
        const double value = exp(z < 300 ? z : 300);
        return (expansion){value, value, value};
    }
    if (form == FM_ON_LOGISTIC) {
        const double small = exp(-fabs(z)), larger = 1 / (1 + small);
        return (expansion){log1p(small) + (z > 0 ? z : 0), z > 0 ? larger : small * larger,
                           small * larger * larger};
    }
    const double log_density = -z * z / 2 - 0.9189385332046727;
    if (z > 30) { /* the tail underflows, so its continued fraction serves */
        const double excess = 1 / (z + 2 / (z + 3 / (z + 4 / (z + 5 / (z + 6 / z)))));
        return (expansion){log(z + excess) - log_density, z + excess, (z + excess) * excess};
    }
    const double tail = erfc(fabs(z) * 0.7071067811865476) / 2;
    const double slope = exp(log_density) / (z > 0 ? tail : 1 - tail);
    return (expansion){z > 0 ? -log(tail) : -log1p(-tail), slope, slope * (slope - z)};
}

/* Returns the log density of a standard law of log time. */
static inline expansion standard_log_density(int form, double z)
{
    if (form == FM_ON_NORMAL)
        return (expansion){-z * z / 2 - 0.9189385332046727, -z, -1};
    const expansion g = standard_cumhaz(form, z);
    const double times = form == FM_ON_LOGISTIC ? 2 : 1;
    return (expansion){z - times * g.value, 1 - times * g.slope, -times * g.bend};
}

/* A row's log-likelihood, and its derivatives in its two standardised ends. */
typedef struct {
    double value, a, b, aa, ab, bb;
} two_ended;

/* Returns the log-likelihood of a row whose ends are a and b. */
static inline two_ended row_on_log_time(int form, int outcome, double a, double b)
{
    if (outcome == FM_EXACT) {
        const expansion f = standard_log_density(form, a);
        return (two_ended){f.value, f.slope, 0, f.bend, 0, 0};
    }
    const expansion low = outcome == FM_BEFORE ? (expansion){0, 0, 0} : standard_cumhaz(form, a);
    if (outcome == FM_SURVIVED)
        return (two_ended){-low.value, -low.slope, 0, -low.bend, 0, 0};
    const expansion high = standard_cumhaz(form, b);
    const double chance = -expm1(low.value - high.value), odds = (1 - chance) / chance;
    const double by_a = -low.slope / chance, by_b = high.slope * odds;
    return (two_ended){log(chance) - low.value,
                       by_a,
                       by_b,
                       (-low.bend + by_a * low.slope * (1 - chance)) / chance,
                       -by_a * by_b,
                       high.bend * odds - by_b * high.slope / chance};
}

/* Adds the log-likelihoods of the rows from .. to - 1 to height[count], at the effects u. */
static inline void add_row_logs(const fm_units *units, int from, int to, int count,
                                const double *u, double *height)
{
    for (int j = from; j < to; j++) {
        const double *input = units->input + place_of_part(units, j);
        for (int k = 0; k < count; k++) {
            const double shift = input[2] * u[k];
            height[k] += units->weight[j] * row_on_log_time(units->form, units->outcome[j],
                                                            input[0] - shift, input[1] - shift)
                                                .value;
        }
    }
}

/* Differentiates one row's log-likelihood in its two ends and its shape. */
static inline void row_slopes(const fm_units *units, int part, const fm_rule *rule,
                              part_slopes *out)
{
    const double *input = units->input + place_of_part(units, part), weight = units->weight[part];
    double aa = 0, ab = 0, bb = 0, ak = 0, bk = 0, kk = 0;
    for (int k = 0; k < rule->count; k++) {
        const double u = rule->u[k], shift = input[2] * u, share = weight * rule->share[k];
        const two_ended f =
            row_on_log_time(units->form, units->outcome[part], input[0] - shift, input[1] - shift);
        out->first[0][k] = weight * f.a;
        out->first[1][k] = weight * f.b;
        out->first[2][k] = -weight * u * (f.a + f.b);
        aa += share * f.aa;
        ab += share * f.ab;
        bb += share * f.bb;
        ak -= share * u * (f.aa + f.ab);
        bk -= share * u * (f.ab + f.bb);
        kk += share * u * u * (f.aa + 2 * f.ab + f.bb);
    }
    const double second[MOST_INPUTS][MOST_INPUTS] = {{aa, ab, ak}, {ab, bb, bk}, {ak, bk, kk}};
    memcpy(out->second, second, sizeof second);
}

#endif
