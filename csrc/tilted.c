/* The integral of a cell's likelihood against a normal law for its log frailty eta,
 *
 *     Z = integral of exp(N eta - H exp(eta)) normal(eta; m, s) d eta,
 *
 * with the moments of w = exp(eta) under that tilted law. N is the cell's event count, H its
 * cumulative hazard, and m and s are the normal's mean and variance. These differ from cell to
 * cell, so no table serves. Four cells are taken at a time, by the trapezoid rule about each
 * one's mode. */
#include <stddef.h>

#include "frailty_effects.h"
#include "vector.h"

/* The step resolves both exp(-H e^eta) and the peak. */
typedef struct {
    double step, per_width, negligible;
} rule;

static const rule QUICK = {0.4, 0.9, 1e-10}, FINE = {0.24, 0.62, 1e-16};

/* N, H, m and s of four cells. */
typedef struct {
    double events[FM_LANES], hazard[FM_LANES], mean[FM_LANES], variance[FM_LANES];
} cells;

/* What the integral gives for one cell. */
typedef struct {
    double value[FM_TILTED];
    double shrink; /* the tilted variance of eta, over the normal's */
    double lean;   /* the covariance of w and eta, over the normal's variance */
} moments;

/* The sums of the density times these, with du the distance from the mode and dw = expm1(du). */
enum { ONE, DU, DU_DU, DW, DW_DW, DU_DW, SUMS };

/* Returns the mode of eta - m for each of four cells. Solves x = s (N - H exp(m + x)) closely
 * enough, through Lambert's W. */
FM_INLINE fm_vector find_mode(const cells *c)
{
    double scale[FM_LANES], start[FM_LANES], mode[FM_LANES];
    for (int i = 0; i < FM_LANES; i++) {
        scale[i] = c->variance[i] * c->hazard[i];
        scale[i] = scale[i] > 1e-300 ? scale[i] : 1e-300;
    }
    const fm_vector pull = fm_mul(fm_load(c->variance), fm_load(c->events));
    const fm_vector log_scale = fm_add(fm_log(fm_load(scale)), fm_load(c->mean));
    const fm_vector target = fm_add(log_scale, pull), logged = fm_log(fm_abs(target));
    for (int i = 0; i < FM_LANES; i++)
        start[i] = FM_LANE(target, i) > 1 ? FM_LANE(logged, i) : FM_LANE(target, i);
    fm_vector log_w = fm_load(start), w = log_w;
    for (int k = 0; k < 3; k++) {
        w = fm_exp(log_w);
        const fm_vector step = fm_div(fm_sub(fm_add(w, log_w), target), fm_plus(1, w));
        log_w = fm_sub(log_w, step);
        w = fm_sub(w, fm_mul(w, step));
    }
    for (int i = 0; i < FM_LANES; i++)
        mode[i] = FM_LANE(w, i) > 1 ? FM_LANE(log_w, i) - FM_LANE(log_scale, i)
                                    : FM_LANE(pull, i) - FM_LANE(w, i);
    return fm_load(mode);
}

/* Adds to sum[SUMS] the trapezoid rule's points on one side of four cells' modes.
 * In: the signed step, and the size of term at which to stop.
 *
 * The log density is du (slope + bend du) - load dw. It is concave, so a side ends for good. */
FM_INLINE void add_side(fm_vector step, fm_vector slope, fm_vector bend, fm_vector load,
                        double negligible, fm_vector *sum)
{
    fm_vector growth = fm_expm1(step), du = fm_all(0), dw = du, left = du;
    for (int round = 0; round < 5000; round++) {
        for (int k = 0; k < 3; k++) {
            du = fm_add(du, step);
            dw = fm_madd(fm_add(dw, growth), dw, growth);
            const fm_vector density =
                fm_exp(fm_sub(fm_mul(du, fm_madd(slope, bend, du)), fm_mul(load, dw)));
            const fm_vector by_u = fm_mul(density, du), by_w = fm_mul(density, dw);
            sum[ONE] = fm_add(sum[ONE], density);
            sum[DU] = fm_add(sum[DU], by_u);
            sum[DU_DU] = fm_madd(sum[DU_DU], by_u, du);
            sum[DW] = fm_add(sum[DW], by_w);
            sum[DW_DW] = fm_madd(sum[DW_DW], by_w, dw);
            sum[DU_DW] = fm_madd(sum[DU_DW], by_w, du);
            left = fm_madd(density, by_w, dw);
        }
        if (!(fm_total(left) > negligible))
            return;
        if (round % 32 == 31) { /* lanes that are done must not overflow while others go on */
            double going[FM_LANES];
            for (int i = 0; i < FM_LANES; i++)
                going[i] = FM_LANE(left, i) > 1e-10 * negligible;
            step = fm_mul(step, fm_load(going));
            growth = fm_mul(growth, fm_load(going));
        }
    }
}

/* Fills out[FM_LANES] with the integrals and moments of four cells, by the given rule. A cell
 * with no hazard has closed forms. */
FM_INLINE void integrate(const cells *given, const rule *how, moments *out)
{
    cells c = *given;
    for (int i = 0; i < FM_LANES; i++) {
        c.variance[i] = c.variance[i] > 1e-100 ? c.variance[i] : 1e-100;
        if (c.hazard[i] == 0)
            c.variance[i] = 1e-100;
    }
    const fm_vector events = fm_load(c.events), precision = fm_div(fm_all(1), fm_load(c.variance));
    const fm_vector mode = find_mode(&c), log_w = fm_add(mode, fm_load(c.mean));
    const fm_vector w = fm_exp(log_w), load = fm_mul(w, fm_load(c.hazard));
    const fm_vector z = fm_mul(mode, precision);
    double width[FM_LANES];
    fm_store(width, fm_line(1 / (how->step * how->step), 1 / (how->per_width * how->per_width),
                            fm_add(load, precision)));
    for (int i = 0; i < FM_LANES; i++)
        width[i] = 1 / sqrt(width[i]);
    const fm_vector step = fm_load(width), zero = fm_all(0);
    const fm_vector slope = fm_sub(events, z), bend = fm_times(-0.5, precision);
    fm_vector e[SUMS] = {fm_all(1), zero, zero, zero, zero, zero};
    add_side(step, slope, bend, load, how->negligible, e);
    add_side(fm_times(-1, step), slope, bend, load, how->negligible, e);

    const fm_vector mass = fm_mul(step, e[ONE]), share = fm_div(fm_all(1), e[ONE]);
    const fm_vector log_mass =
        fm_log(fm_times(0.15915494309189535, fm_mul(fm_mul(mass, precision), mass)));
    const fm_vector peak = fm_sub(fm_mul(events, log_w), load);
    const fm_vector total = fm_add(peak, fm_times(0.5, fm_sub(log_mass, fm_mul(mode, z))));
    for (int k = DU; k < SUMS; k++)
        e[k] = fm_mul(e[k], share);
    for (int i = 0; i < FM_LANES; i++) {
        const double n = c.events[i], h = c.hazard[i], s = given->variance[i];
        const double at = FM_LANE(w, i), du = FM_LANE(e[DU], i), dw = FM_LANE(e[DW], i);
        double *value = out[i].value;
        value[FM_TILTED_LOG] = FM_LANE(total, i);
        double psi = at * (1 + dw), v = at * at * (FM_LANE(e[DW_DW], i) - dw * dw);
        if (h == 0) {
            value[FM_TILTED_LOG] = n * (c.mean[i] + n * s / 2);
            psi = exp(c.mean[i] + (n + 0.5) * s);
            v = psi * psi * expm1(s);
        }
        value[FM_TILTED_MEAN] = psi;
        value[FM_TILTED_VARIANCE] = v;
        /* Each form cancels where the other does not. */
        if (s * FM_LANE(load, i) < 2) {
            out[i].lean = h == 0 ? psi : psi - h * v;
            value[FM_TILTED_SLOPE] = h == 0 ? n : n - h * psi;
            value[FM_TILTED_CURVATURE] = h == 0 ? 0 : h * out[i].lean;
            out[i].shrink = 1 - s * value[FM_TILTED_CURVATURE];
        } else {
            const double p = FM_LANE(precision, i);
            out[i].lean = at * (FM_LANE(e[DU_DW], i) - du * dw) * p;
            out[i].shrink = (FM_LANE(e[DU_DU], i) - du * du) * p;
            value[FM_TILTED_SLOPE] = FM_LANE(z, i) + du * p;
            value[FM_TILTED_CURVATURE] = (1 - out[i].shrink) * p;
        }
    }
}

/* Does the work of fm_tilt by the given rule. The last vector is padded with its first cell. */
FM_VECTORISED static void tilt(int count, const rule *how, const int *events,
                               const double *hazard, const double *mean,
                               const double *variance, double *out)
{
    for (int first = 0; first < count; first += FM_LANES) {
        cells c;
        moments found[FM_LANES];
        for (int i = 0; i < FM_LANES; i++) {
            const int j = first + i < count ? first + i : first;
            c.events[i] = events[j];
            c.hazard[i] = hazard[j];
            c.mean[i] = mean[j];
            c.variance[i] = variance[j];
        }
        integrate(&c, how, found);
        for (int i = 0; i < FM_LANES && first + i < count; i++)
            for (int q = 0; q < FM_TILTED; q++)
                out[(ptrdiff_t)q * count + first + i] = found[i].value[q];
    }
}

/* Integrates each cell, to about 14 digits, or 9 if `quick`.
 * In: events, hazard, and the normal's mean and variance, each [count], in any order of cells.
 * Out: out[FM_TILTED][count]. */
void fm_tilt(int count, int quick, const int *events, const double *hazard,
             const double *mean, const double *variance, double *out)
{
    tilt(count, quick ? &QUICK : &FINE, events, hazard, mean, variance, out);
}

/* Does the work of fm_update_sites. The cavity is the marginal law of eta with the cell's old
 * site divided out. The new site is the one that, times the cavity, has the mean and variance
 * of the tilted cavity. */
FM_VECTORISED static void update_sites(int from, int to, ptrdiff_t count, const int *events,
                                       const double *hazard, const double *mean,
                                       const double *variance, const double *tau, const double *nu,
                                       double *out)
{
    for (int first = from; first < to; first += FM_LANES) {
        cells cavity;
        moments found[FM_LANES];
        double kept[FM_LANES]; /* the marginal's variance over the cavity's */
        for (int i = 0; i < FM_LANES; i++) {
            const int j = first + i < to ? first + i : first;
            kept[i] = 1 - variance[j] * tau[j];
            kept[i] = kept[i] > 1e-14 ? kept[i] : 1e-14;
            cavity.events[i] = events[j];
            cavity.hazard[i] = hazard[j];
            cavity.variance[i] = variance[j] / kept[i];
            cavity.mean[i] = mean[j] + cavity.variance[i] * (tau[j] * mean[j] - nu[j]);
        }
        integrate(&cavity, &QUICK, found);
        const fm_vector log_kept = fm_log(fm_load(kept));
        for (int i = 0; i < FM_LANES && first + i < to; i++) {
            const int j = first + i;
            const double *value = found[i].value, m = cavity.mean[i], s = cavity.variance[i];
            const double g = value[FM_TILTED_SLOPE], widen = 1 / found[i].shrink;
            const double new_tau = value[FM_TILTED_CURVATURE] * widen;
            const int exposed = hazard[j] != 0 || events[j] != 0;
            const double lean = exposed ? found[i].lean * widen : 0;
            out[FM_SITE_TAU * count + j] = new_tau;
            out[FM_SITE_NU * count + j] = g + new_tau * (m + s * g);
            out[FM_SITE_LOG * count + j] =
                value[FM_TILTED_LOG] +
                (m * (tau[j] * mean[j] - nu[j]) - FM_LANE(log_kept, i)) / 2;
            out[FM_SITE_MEAN * count + j] = exposed ? value[FM_TILTED_MEAN] : 0;
            out[FM_SITE_CENTRE * count + j] = m + s * g;
            out[FM_SITE_LEAN * count + j] = lean;
            out[FM_SITE_RESIDUAL * count + j] =
                exposed ? value[FM_TILTED_VARIANCE] - lean * found[i].lean * s : 0;
        }
    }
}

/* Updates the sites of the cells from .. to - 1, where `from` is a multiple of 4.
 * In: events, hazard, eta's marginal mean and variance, and the old tau and nu, each [count].
 * Out: those cells' places in out[FM_SITE][count], so that threads can share one array. */
void fm_update_sites(int from, int to, int count, const int *events, const double *hazard,
                     const double *mean, const double *variance, const double *tau,
                     const double *nu, double *out)
{
    update_sites(from, to, count, events, hazard, mean, variance, tau, nu, out);
}
