/* Places the nodes of a rule for one log frailty, and checks its error. See quadrature.h. */
#include "quadrature.h"

#include "vector.h"

static const double EVEN_SPAN = 4;  /* A: the nodes are about evenly spread within A widths */
static const double FIRST_STEP = 0.5;
static const double WIDEST = 0.8;   /* exp(-H e^u) falls over a span of about 1, whatever the peak */
static const double NEGLIGIBLE = 32;
enum { MOST_PER_SIDE = 160 };       /* at the first step; they reach 1e9 widths */

/* Evaluates the heights, with minus infinity in place of NaN. */
static void evaluate(fm_heights *heights, const void *context, int count, const double *u,
                     double *height)
{
    heights(context, count, u, height);
    for (int k = 0; k < count; k++)
        if (!(height[k] < HUGE_VAL))
            height[k] = -HUGE_VAL;
}

/* Finds the mode and the peak's width roughly, by Newton's method on differences within a
 * bracket. Returns whether the integrand is finite there. */
static int find_peak(fm_heights *heights, const void *context, double centre, double width,
                     fm_rule *rule)
{
    double low = -HUGE_VAL, high = HUGE_VAL, longest = 2;
    int finite = 0;
    for (int round = 0; round < 200; round++) {
        const double gap = width / 2, u[FM_LANES] = {centre - gap, centre, centre + gap, centre};
        double f[FM_LANES];
        evaluate(heights, context, FM_LANES, u, f);
        finite = f[1] > -HUGE_VAL;
        const double slope = (f[2] - f[0]) / (2 * gap);
        const double bend = (2 * f[1] - f[0] - f[2]) / (gap * gap);
        const int concave = bend > 0 && bend < HUGE_VAL, rising = f[2] > f[0];
        const int at_peak = finite && f[1] >= f[0] && f[1] >= f[2];
        double move = rising ? longest : -longest;
        if (concave) {
            const double found = fmin(1 / sqrt(bend), WIDEST);
            move = fmax(-longest, fmin(slope / bend, longest));
            if (at_peak || fabs(move) < 0.5 * found) {
                const int resolved = found > width / 4;
                if (resolved || at_peak) {
                    centre += move;
                    width = found;
                    if (resolved)
                        break;
                    low = -HUGE_VAL; /* signs read at a wider gap may be wrong at this one */
                    high = HUGE_VAL;
                    continue;
                }
            }
        } else if (at_peak) {
            if (bend == 0)
                break;
            width /= 4;
            continue;
        }
        *(rising ? &low : &high) = centre;
        if (fabs(move) >= longest)
            longest *= 2;
        centre += move;
        if (!(centre > low && centre < high))
            centre = (low + high) / 2;
    }
    rule->mode = centre;
    rule->width = width;
    return finite;
}

/* Appends the nodes at t = first, first + step, ...: `count` of them, a multiple of 4. */
static void add_nodes(fm_heights *heights, const void *context, double first, double step,
                      int count, fm_rule *rule)
{
    const int from = rule->count;
    for (int k = 0; k < count; k += FM_LANES) {
        const fm_vector t = fm_line(first, step, fm_four(k, k + 1, k + 2, k + 3));
        const fm_vector up = fm_exp(fm_times(1 / EVEN_SPAN, t)), down = fm_div(fm_all(1), up);
        fm_store(rule->u + from + k,
                 fm_line(rule->mode, rule->width * EVEN_SPAN / 2, fm_sub(up, down)));
        fm_store(rule->stretch + from + k, fm_times(0.5, fm_add(up, down)));
    }
    evaluate(heights, context, count, rule->u + from, rule->height + from);
    rule->count += count;
}

/* Adds nodes on one side until they are negligible, and raises `peak` to the highest of them.
 * Returns how many were added. */
static int add_side(fm_heights *heights, const void *context, double first, double step,
                    double *peak, fm_rule *rule)
{
    int added = 0;
    while (added < MOST_PER_SIDE) {
        const int count = added ? FM_LANES : 2 * FM_LANES;
        add_nodes(heights, context, first + added * step, step, count, rule);
        added += count;
        for (int k = rule->count - count; k < rule->count; k++)
            *peak = rule->height[k] > *peak ? rule->height[k] : *peak;
        const double stretch = rule->stretch[rule->count - 1];
        if (rule->height[rule->count - 1] + (stretch > 50 ? log(stretch) : 0) < *peak - NEGLIGIBLE)
            break;
    }
    return added;
}

/* Sets the unscaled shares of the nodes from `from` on, and returns their sums, lane by lane. */
static void weigh(int from, double peak, fm_rule *rule, double *sums)
{
    fm_vector sum = fm_all(0);
    for (int k = from; k < rule->count; k += FM_LANES) {
        const fm_vector density = fm_exp(fm_plus(-peak, fm_load(rule->height + k)));
        const fm_vector share = fm_mul(density, fm_load(rule->stretch + k));
        fm_store(rule->share + k, share);
        sum = fm_add(sum, share);
    }
    fm_store(sums, sum);
}

/* Does the work of fm_fit_rule. */
FM_VECTORISED static int fit_rule(fm_heights *heights, const void *context, double start,
                                  double spread, double tolerance, fm_rule *rule)
{
    rule->count = 0;
    rule->log_integral = rule->error = NAN;
    if (!find_peak(heights, context, start, fmin(spread, WIDEST), rule))
        return 0;
    double step = FIRST_STEP, peak = -HUGE_VAL, left[FM_LANES], right[FM_LANES];
    /* The right side starts at t = 0 and the left at -step, so their lanes alternate oppositely. */
    const int on_right = add_side(heights, context, 0, step, &peak, rule);
    const int on_left = add_side(heights, context, -step, -step, &peak, rule);
    const double lowest = -on_left * step;
    weigh(0, peak, rule, left);
    for (int i = 0; i < FM_LANES; i++) {
        right[i] = 0;
        for (int k = i; k < on_right; k += FM_LANES)
            right[i] += rule->share[k];
        left[i] -= right[i];
    }
    double old = right[0] + right[2] + left[1] + left[3];
    double fresh = right[1] + right[3] + left[0] + left[2];
    for (;;) {
        /* This is the error of the rule with twice the step. Its square would be this rule's if
         * the convergence were already geometric; the power 1.6 leaves a margin. */
        rule->error = pow(fabs(old - fresh) / (old + fresh), 1.6);
        const int count = rule->count;
        if (!(rule->error > tolerance) || 2 * count > FM_MOST_NODES)
            break;
        add_nodes(heights, context, lowest + step / 2, step, count, rule);
        weigh(count, peak, rule, left);
        old += fresh;
        fresh = left[0] + left[1] + left[2] + left[3];
        step /= 2;
    }
    /* Negligible nodes are dropped, so that no function of them overflows. */
    const double scale = 1 / (old + fresh);
    int kept = 0;
    for (int k = 0; k < rule->count; k++) {
        rule->u[kept] = rule->u[k];
        rule->share[kept] = rule->share[k] * scale;
        kept += rule->share[kept] > 1e-19;
    }
    for (; kept % FM_LANES; kept++) {
        rule->u[kept] = rule->mode;
        rule->share[kept] = 0;
    }
    rule->count = kept;
    rule->log_integral = peak + log((old + fresh) * step * rule->width);
    return rule->error <= tolerance && on_left < MOST_PER_SIDE && on_right < MOST_PER_SIDE;
}

int fm_fit_rule(fm_heights *heights, const void *context, double start, double spread,
                double tolerance, fm_rule *rule)
{
    return fit_rule(heights, context, start, spread, tolerance, rule);
}

void fm_point_rule(double u, double height, fm_rule *rule)
{
    rule->count = FM_LANES;
    for (int k = 0; k < FM_LANES; k++) {
        rule->u[k] = u;
        rule->share[k] = k == 0;
    }
    rule->mode = u;
    rule->width = rule->error = 0;
    rule->log_integral = height;
}
