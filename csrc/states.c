/* The chances of a progressive process's states, and its mean counts, given the frailties.
 *
 * At one step, kind k has the hazard h_k = multiplier_k * rise_k, and D_s sums the hazards of the
 * kinds that leave state s. With P_s the chance of s just before the step,
 *
 *     a transition's flow is  P_s h_k (1 - exp(-D_s)) / D_s,    and P_s exp(-D_s) stays;
 *     a recurrent kind's flow is  h_k (the sum of P_s over the living states).
 *
 * The quantity is a weighted sum of the final chances and the total flows. One backward pass for
 * each time gives its derivatives in every rise. */
#include "frailty_joint.h"

#include <math.h>
#include <stddef.h>
#include <string.h>

/* What a step leaves in `work`: each state's chance before it, each state's (1 - exp(-D)) / D,
 * and each kind's hazard. */
typedef struct {
    double *chance, *share, *hazard;
} step_record;

static step_record record_at(const fm_process *p, double *work, ptrdiff_t step)
{
    double *first = work + step * (2 * p->states + p->kinds);
    return (step_record){first, first + p->states, first + 2 * p->states};
}

static double dot(int count, const double *a, const double *b)
{
    double total = 0;
    for (int i = 0; i < count; i++)
        total += a[i] * b[i];
    return total;
}

/* Writes each state's D. */
static void sum_exits(const fm_process *p, const double *hazard, double *exits)
{
    for (int s = 0; s < p->states; s++)
        exits[s] = 0;
    for (int k = 0; k < p->kinds; k++)
        if (p->origin[k] >= 0)
            exits[p->origin[k]] += hazard[k];
}

/* Takes one step, whose hazards are in `at`, and returns what its flows add to the quantity. */
static double step_forward(const fm_process *p, step_record at, double *chance)
{
    double exits[FM_MOST_STATES], gained = 0;
    sum_exits(p, at.hazard, exits);
    for (int s = 0; s < p->states; s++) {
        at.chance[s] = chance[s], at.share[s] = 1;
        if (exits[s] > 0) {
            const double d = exits[s];
            /* Most steps are short, and the series is then as exact as expm1, and quicker. */
            at.share[s] = d < 2e-3 ? 1 - d * (1.0 / 2 - d * (1.0 / 6 - d * (1.0 / 24 - d / 120)))
                                   : -expm1(-d) / d;
            chance[s] *= d < 1 ? 1 - d * at.share[s] : exp(-d);
        }
    }
    for (int k = 0; k < p->kinds; k++) {
        const int from = p->origin[k];
        if (at.hazard[k] == 0)
            continue;
        if (from < 0) {
            gained += p->of_kind[k] * at.hazard[k] * dot(p->states, p->alive, at.chance);
            continue;
        }
        const double flow = at.chance[from] * at.hazard[k] * at.share[from];
        chance[p->destination[k]] += flow;
        gained += p->of_kind[k] * flow;
    }
    return gained;
}

/* Carries `worth`, the quantity's slope in each state's chance, back through one step. Writes the
 * slopes in the step's hazards. */
static void step_backward(const fm_process *p, step_record at, double *worth, double *by_hazard)
{
    double exits[FM_MOST_STATES], onward[FM_MOST_STATES], by_exit[FM_MOST_STATES], recurring = 0;
    sum_exits(p, at.hazard, exits);
    for (int s = 0; s < p->states; s++)
        onward[s] = 0;
    for (int k = 0; k < p->kinds; k++) {
        const int from = p->origin[k];
        if (from < 0) {
            by_hazard[k] = p->of_kind[k] * dot(p->states, p->alive, at.chance);
            recurring += p->of_kind[k] * at.hazard[k];
            continue;
        }
        const double of_flow = p->of_kind[k] + worth[p->destination[k]];
        onward[from] += of_flow * at.hazard[k];
        by_hazard[k] = at.chance[from] * at.share[from] * of_flow;
    }
    for (int s = 0; s < p->states; s++) {
        const double d = exits[s], stays = d < 1 ? 1 - d * at.share[s] : exp(-d);
        const double share_slope = d < 1e-4 ? d / 3 - 0.5 : (stays - at.share[s]) / d;
        by_exit[s] = at.chance[s] * (onward[s] * share_slope - worth[s] * stays);
        worth[s] = worth[s] * stays + onward[s] * at.share[s] + recurring * p->alive[s];
    }
    for (int k = 0; k < p->kinds; k++)
        if (p->origin[k] >= 0)
            by_hazard[k] += by_exit[p->origin[k]];
}

void fm_follow_states(const fm_process *p, int steps, const double *rise, int nodes,
                      const double *multiplier, const double *weight, int times, const int *taken,
                      double *value, double *by_rise, double *work)
{
    const int kinds = p->kinds;
    for (ptrdiff_t node = 0; node < nodes; node++, multiplier += kinds) {
        double chance[FM_MOST_STATES] = {0}, flowed = 0;
        chance[p->first_state] = 1;
        ptrdiff_t step = 0;
        for (int t = 0; t < times; t++) {
            for (; step < taken[t]; step++) {
                const step_record at = record_at(p, work, step);
                for (int k = 0; k < kinds; k++)
                    at.hazard[k] = multiplier[k] * rise[step * kinds + k];
                flowed += step_forward(p, at, chance);
            }
            value[node * times + t] = flowed + dot(p->states, p->of_state, chance);
        }
        for (ptrdiff_t t = 0; by_rise && t < times; t++) {
            double worth[FM_MOST_STATES], by_hazard[FM_MOST_KINDS];
            memcpy(worth, p->of_state, (size_t)p->states * sizeof *worth);
            for (step = taken[t] - 1; step >= 0; step--) {
                step_backward(p, record_at(p, work, step), worth, by_hazard);
                double *out = by_rise + (t * steps + step) * kinds;
                for (int k = 0; k < kinds; k++)
                    out[k] += weight[node] * multiplier[k] * by_hazard[k];
            }
        }
    }
}
