/* Integrates a unit's likelihood over its log frailty u. See frailty_units.h.
 *
 * With l the log-likelihood given u, and means taken over the posterior of u,
 *
 *     d log Z / dx = E[dl / dx],    d2 log Z / dx dy = E[d2l / dx dy] + cov(dl / dx, dl / dy).
 *
 * The covariance is never formed, so a product with it takes time linear in the unit's rows. */
#include <stddef.h>
#include <stdlib.h>

#include "unit_parts.h"

/* One unit under one law. The variable of integration is u, unless the law has a hard end. */
typedef struct {
    const fm_units *units;
    const fm_law *law;
    int unit; /* -1 for no data */
    double mean, variance;
} integrand;

/* What is kept at each node while one unit is worked on. */
typedef struct {
    fm_rule rule;
    part_slopes slopes;
    double w[FM_MOST_NODES], deviation[FM_MOST_NODES], distance[FM_MOST_NODES];
    double score[]; /* [columns][nodes], the log-likelihood's slope along each change */
} workspace;

/* Maps the whole line onto the law's support, and adds the log of the map's slope to `height`. */
static double to_support(const fm_law *law, double t, double *height)
{
    const double low = law->ends[0], high = law->ends[2 * law->panels - 1];
    const double above = fmax(t, 0) + log1p(exp(-fabs(t))), below = above - t;
    if (law->hard[0] && law->hard[1]) {
        *height += log(high - low) - above - below;
        return fmin(low + (high - low) * exp(-below), high);
    }
    *height -= below;
    return law->hard[0] ? low + above : high - above;
}

static int has_hard_end(const integrand *f)
{
    return f->variance > 0 && (f->law->hard[0] || f->law->hard[1]);
}

/* Returns a tabulated log density, by Clenshaw's recurrence on the panel that holds u. */
static double from_table(const fm_law *law, double u)
{
    int low = 0, high = law->panels - 1;
    while (low < high) {
        const int middle = (low + high) / 2;
        if (u > law->ends[2 * middle + 1])
            low = middle + 1;
        else
            high = middle;
    }
    const double *ends = law->ends + 2 * low, *c = law->coefficients + low * law->order;
    if (!(u >= ends[0] && u <= ends[1]))
        return -HUGE_VAL;
    const double x = (2 * u - ends[0] - ends[1]) / (ends[1] - ends[0]);
    double next = 0, after = 0;
    for (int k = law->order - 1; k > 0; k--) {
        const double term = c[k] + 2 * x * next - after;
        after = next;
        next = term;
    }
    return c[0] + x * next - after;
}

/* Returns the law's distance at u, where w = exp(u); for a table it is the normal's. */
FM_INLINE fm_vector distance_at(const integrand *f, fm_vector u, fm_vector w)
{
    if (f->law->shape == FM_LAW_GAMMA)
        return fm_sub(fm_expm1(u), u);
    if (f->law->shape == FM_LAW_INVGAUSS) {
        const fm_vector excess = fm_expm1(u);
        return fm_times(0.5, fm_mul(excess, fm_div(excess, w)));
    }
    const fm_vector deviation = fm_plus(-f->mean, u);
    return fm_times(0.5, fm_mul(deviation, deviation));
}

/* Returns exp(u), capped where every likelihood has long reached its limit. */
FM_INLINE fm_vector frailty_at(fm_vector u)
{
    double capped[FM_LANES];
    for (int i = 0; i < FM_LANES; i++)
        capped[i] = FM_LANE(u, i) < 300 ? FM_LANE(u, i) : 300;
    return fm_exp(fm_load(capped));
}

/* Fills height[count] with the log of the likelihood times the density, at t[count]. */
FM_VECTORISED static void heights(const void *context, int count, const double *t, double *height)
{
    const integrand *f = context;
    const fm_units *units = f->units;
    const int mapped = has_hard_end(f), tabulated = f->law->shape == FM_LAW_TABLE;
    const double tilt = f->law->shape == FM_LAW_INVGAUSS ? -0.5 : 0;
    for (int k = 0; k < count; k += FM_LANES) {
        double place[FM_LANES], sum[FM_LANES] = {0, 0, 0, 0};
        fm_store(place, fm_load(t + k));
        for (int i = 0; i < FM_LANES && tabulated && f->variance > 0; i++) {
            if (mapped)
                place[i] = to_support(f->law, place[i], sum + i);
            sum[i] += from_table(f->law, place[i]);
        }
        const int from = f->unit < 0 ? 0 : units->start[f->unit];
        const int to = f->unit < 0 ? 0 : units->start[f->unit + 1];
        if (units->form != FM_ON_HAZARD)
            add_row_logs(units, from, to, FM_LANES, place, sum);
        const fm_vector u = fm_load(place), w = frailty_at(u);
        fm_vector total = fm_load(sum);
        if (!tabulated && f->variance > 0)
            total = fm_add(total, fm_sub(fm_times(tilt, u),
                                         fm_times(1 / f->variance, distance_at(f, u, w))));
        if (units->form == FM_ON_HAZARD && f->unit >= 0) {
            const fm_vector plain =
                fm_sub(fm_times(units->events[f->unit], u), fm_times(units->input[f->unit], w));
            total = fm_add(total, fm_add(plain, interval_logs(units, from, to, w)));
        }
        fm_store(height + k, total);
    }
}

/* Returns whether a unit's inputs make a likelihood: no hazard may be negative. */
static int is_valid(const fm_units *units, int unit)
{
    if (unit < 0 || units->form != FM_ON_HAZARD)
        return 1;
    int valid = units->input[unit] >= 0;
    for (int j = units->start[unit]; j < units->start[unit + 1]; j++)
        valid &= units->input[units->count + j] > 0;
    return valid;
}

/* Fits the rule to one integrand, and returns whether it met the tolerance. */
static int fit_unit(const integrand *f, double tolerance, fm_rule *rule)
{
    if (!is_valid(f->units, f->unit) || !(f->variance >= 0)) {
        fm_point_rule(0, NAN, rule);
        return 0;
    }
    if (f->variance == 0) {
        const double u[FM_LANES] = {f->mean, f->mean, f->mean, f->mean};
        double height[FM_LANES];
        heights(f, FM_LANES, u, height);
        fm_point_rule(f->mean, height[0], rule);
        return 1;
    }
    const int mapped = has_hard_end(f);
    const int met = fm_fit_rule(heights, f, mapped ? 0 : f->mean, mapped ? 1 : sqrt(f->variance),
                                tolerance, rule);
    if (!rule->count)
        fm_point_rule(0, NAN, rule);
    rule->log_integral += f->law->shape == FM_LAW_NORMAL
                              ? -0.5 * log(6.283185307179586 * f->variance)
                              : f->law->constant;
    return met;
}

/* Returns the law's integrand for integral number k. A vanishing variance becomes a point. */
static integrand integrand_of(const fm_units *units, const fm_law *law, int k, int unit)
{
    const double variance = law->variance[k];
    return (integrand){units, law, unit, law->mean[k], fabs(variance) < 1e-14 ? 0 : variance};
}

FM_INLINE double mean_of(const fm_rule *rule, const double *a)
{
    fm_vector sum = fm_all(0);
    for (int k = 0; k < rule->count; k += FM_LANES)
        sum = fm_madd(sum, fm_load(rule->share + k), fm_load(a + k));
    return fm_total(sum);
}

FM_INLINE double mean_of_product(const fm_rule *rule, const double *a, const double *b)
{
    fm_vector sum = fm_all(0);
    for (int k = 0; k < rule->count; k += FM_LANES)
        sum = fm_madd(sum, fm_mul(fm_load(rule->share + k), fm_load(a + k)), fm_load(b + k));
    return fm_total(sum);
}

/* Subtracts the posterior mean from a[nodes], and returns it. */
FM_INLINE double centre(const fm_rule *rule, double *a)
{
    const double mean = mean_of(rule, a);
    for (int k = 0; k < rule->count; k += FM_LANES)
        fm_store(a + k, fm_plus(-mean, fm_load(a + k)));
    return mean;
}

/* Fills work->slopes for one part of a unit, or for its H if `part` is below the unit's first.
 * Returns the number of inputs, and sets the place of the first. */
FM_INLINE int differentiate(const fm_units *units, int unit, int part, workspace *work,
                            ptrdiff_t *place)
{
    if (part < units->start[unit]) {
        const double sign = units->form == FM_ON_HAZARD ? -1 : 0;
        for (int k = 0; k < work->rule.count; k += FM_LANES)
            fm_store(work->slopes.first[0] + k, fm_times(sign, fm_load(work->w + k)));
        work->slopes.second[0][0] = 0;
        *place = unit;
        return 1;
    }
    *place = place_of_part(units, part);
    if (units->form == FM_ON_HAZARD)
        interval_slopes(units->input[*place], units->weight[part], &work->rule, work->w,
                        &work->slopes);
    else
        row_slopes(units, part, &work->rule, &work->slopes);
    return inputs_of_part(units);
}

/* Integrates one unit, and fills its moments. The deviations at the nodes stay in `work`. */
FM_INLINE void unit_moments(const integrand *f, double tolerance, workspace *work, double *out)
{
    fm_rule *rule = &work->rule;
    out[FM_UNIT_MISSED] = !fit_unit(f, tolerance, rule);
    double ignored = 0;
    for (int k = 0; k < rule->count && has_hard_end(f); k++)
        rule->u[k] = to_support(f->law, rule->u[k], &ignored);
    for (int k = 0; k < rule->count; k += FM_LANES) {
        const fm_vector u = fm_load(rule->u + k), w = frailty_at(u);
        fm_store(work->w + k, w);
        fm_store(work->deviation + k, u);
        fm_store(work->distance + k, distance_at(f, u, w));
    }
    out[FM_UNIT_LOG] = rule->log_integral;
    out[FM_UNIT_MEAN] = centre(rule, work->deviation);
    out[FM_UNIT_VARIANCE] = mean_of_product(rule, work->deviation, work->deviation);
    out[FM_UNIT_DISTANCE] = centre(rule, work->distance);
    out[FM_UNIT_DISTANCE_VARIANCE] = mean_of_product(rule, work->distance, work->distance);
}

/* The first pass over a unit's inputs: their moments, and the scores along the changes. */
FM_INLINE void input_moments(const fm_units *units, int unit, workspace *work, double *of_input,
                             ptrdiff_t columns, const double *change)
{
    const fm_rule *rule = &work->rule;
    const ptrdiff_t nodes = rule->count;
    memset(work->score, 0, (size_t)(columns * nodes) * sizeof(double));
    for (int part = units->start[unit] - 1; part < units->start[unit + 1]; part++) {
        ptrdiff_t place;
        const int inputs = differentiate(units, unit, part, work, &place);
        for (int i = 0; i < inputs; i++) {
            double *slope = work->slopes.first[i], *out = of_input + (place + i) * FM_INPUT_MOMENTS;
            out[FM_INPUT_SLOPE] = centre(rule, slope);
            out[FM_INPUT_WITH_U] = mean_of_product(rule, slope, work->deviation);
            out[FM_INPUT_WITH_DISTANCE] = mean_of_product(rule, slope, work->distance);
            for (ptrdiff_t c = 0; c < columns; c++) {
                const double by = change[(place + i) * columns + c];
                for (ptrdiff_t k = 0; k < nodes && by != 0; k += FM_LANES)
                    fm_add_to(work->score + c * nodes + k, fm_times(by, fm_load(slope + k)));
            }
        }
    }
}

/* The second pass: each input's covariance with those scores, plus its own second derivatives. */
FM_INLINE void input_products(const fm_units *units, int unit, workspace *work, ptrdiff_t columns,
                              const double *change, double *product)
{
    const fm_rule *rule = &work->rule;
    for (int part = units->start[unit] - 1; part < units->start[unit + 1]; part++) {
        ptrdiff_t place;
        const int inputs = differentiate(units, unit, part, work, &place);
        for (int i = 0; i < inputs; i++)
            for (ptrdiff_t c = 0; c < columns; c++) {
                double sum =
                    mean_of_product(rule, work->slopes.first[i], work->score + c * rule->count);
                for (int other = 0; other < inputs; other++)
                    sum += work->slopes.second[i][other] * change[(place + other) * columns + c];
                product[(place + i) * columns + c] = sum;
            }
    }
}

/* Does the work of fm_integrate_units. */
FM_VECTORISED static int integrate_units(const fm_units *units, const fm_law *law, int from, int to,
                                         double tolerance, double *of_unit, double *of_input,
                                         int columns, const double *change, double *product)
{
    workspace *work = malloc(sizeof *work + (size_t)columns * FM_MOST_NODES * sizeof(double));
    if (!work)
        return 0;
    for (int unit = from; unit < to; unit++) {
        const integrand f = integrand_of(units, law, unit, unit);
        unit_moments(&f, tolerance, work, of_unit + (ptrdiff_t)unit * FM_UNIT_MOMENTS);
        input_moments(units, unit, work, of_input, columns, change);
        if (columns)
            input_products(units, unit, work, columns, change, product);
    }
    free(work);
    return 1;
}

int fm_integrate_units(const fm_units *units, const fm_law *law, int from, int to,
                       double tolerance, double *of_unit, double *of_input, int columns,
                       const double *change, double *product)
{
    return integrate_units(units, law, from, to, tolerance, of_unit, of_input, columns, change,
                           product);
}

/* Spreads `points` nodes over the range that holds a fitted rule's mass, thinning as it does. */
static void tabulate(const integrand *f, const fm_rule *rule, int points, double *u, double *share)
{
    double low = rule->mode, high = rule->mode, peak = -HUGE_VAL, total = 0;
    for (int k = 0; k < rule->count; k++)
        if (rule->share[k] > 1e-15) {
            low = fmin(low, rule->u[k]);
            high = fmax(high, rule->u[k]);
        }
    const double scale = high > low ? 4 * rule->width : 1;
    const double first = asinh((low - rule->mode) / scale);
    const double step = (asinh((high - rule->mode) / scale) - first) / (points - 1);
    for (int k = 0; k < points; k++)
        u[k] = rule->mode + scale * sinh(first + k * step);
    heights(f, points, u, share);
    for (int k = 0; k < points; k++)
        peak = fmax(peak, share[k]);
    for (int k = 0; k < points; k++)
        total += share[k] = exp(share[k] - peak) * cosh(first + k * step);
    for (int k = 0; k < points; k++) {
        share[k] /= total;
        if (has_hard_end(f))
            u[k] = to_support(f->law, u[k], &peak);
    }
}

int fm_tabulate_units(const fm_units *units, const fm_law *law, int count, const int *unit,
                      int points, double *u, double *share)
{
    fm_rule *rule = malloc(sizeof *rule);
    if (!rule)
        return 0;
    for (int k = 0; k < count; k++) {
        const integrand f = integrand_of(units, law, k, unit[k]);
        fit_unit(&f, 1e-6, rule);
        tabulate(&f, rule, points, u + (ptrdiff_t)k * points, share + (ptrdiff_t)k * points);
    }
    free(rule);
    return 1;
}
