/* A panel is a Chebyshev series in u = log(H + shift) for one event count. One that
 * misses the tolerance is halved, and after MAX_DEPTH halvings `exact` answers.
 *
 * A cluster with thousands of events passes through every count on the way. So for
 * large counts a panel's values are interpolated over the count too, from a slab of
 * exact values at FM_NODES counts, which is likewise halved until it passes a check.
 */
#include "table.h"

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

enum { MAX_DEPTH = 4, MIN_SLAB = 64 };
static const double PANEL_WIDTH = 1.6, TINY = 1e-280, HUGE_HAZARD = 1e280;

typedef struct {
    int events, span; /* counts events .. events + span; span is 0 for a panel */
    int depth, index; /* u runs over (index .. index + 1) PANEL_WIDTH / 2^depth */
} key;

typedef struct {
    key key;
    int accurate;
    double middle, radius; /* in u */
    /* A panel: [quantity] coefficients. A slab: counts, their barycentric weights,
     * then [count][moment] values. */
    double data[][FM_NODES];
} entry;

struct fm_table {
    size_t capacity, used;
    double origin; /* of u */
    entry **slot;
};

static entry **find_slot(const fm_table *table, key k)
{
    const uint64_t mixed = ((uint64_t)k.events << 32 ^ (uint64_t)k.span << 20 ^
                            (uint64_t)k.depth << 17 ^ (uint32_t)k.index) * 0x9E3779B97F4A7C15u;
    size_t i = (size_t)(mixed >> 36) & (table->capacity - 1);
    while (table->slot[i] && memcmp(&table->slot[i]->key, &k, sizeof k))
        i = (i + 1) & (table->capacity - 1);
    return &table->slot[i];
}

static int grow(fm_table *table)
{
    fm_table bigger = *table;
    bigger.capacity = table->capacity ? 4 * table->capacity : 256;
    if (!(bigger.slot = calloc(bigger.capacity, sizeof *bigger.slot)))
        return 0;
    for (size_t i = 0; i < table->capacity; i++)
        if (table->slot[i])
            *find_slot(&bigger, table->slot[i]->key) = table->slot[i];
    free(table->slot);
    *table = bigger;
    return 1;
}

static entry *insert(fm_family *family, key k, int lines)
{
    fm_table *table = family->table;
    entry *e = NULL;
    if (2 * table->used < table->capacity || grow(table))
        e = malloc(sizeof(entry) + (size_t)lines * sizeof e->data[0]);
    if (!e) {
        family->out_of_memory = 1;
        return NULL;
    }
    e->key = k;
    e->accurate = 1;
    e->radius = ldexp(PANEL_WIDTH / 2, -k.depth);
    e->middle = table->origin + (2.0 * k.index + 1) * e->radius;
    table->used++;
    return *find_slot(table, k) = e;
}

static void exact_values(fm_family *family, const entry *e, int events, int quantities,
                         double (*out)[FM_NODES])
{
    for (int i = 0; i < FM_NODES; i++) {
        double value[FM_QUANTITIES];
        const double s = exp(e->middle + e->radius * family->basis.node[i]);
        family->exact(family, events, fmax(s - family->shift, 0), value);
        for (int q = 0; q < quantities; q++)
            out[q][i] = value[q];
    }
}

static double largest(const double *value)
{
    double size = 0;
    for (int i = 0; i < FM_NODES; i++)
        size = fabs(value[i]) > size ? fabs(value[i]) : size;
    return size;
}

static double allowance(const fm_family *family, double (*value)[FM_NODES], int q)
{
    return fm_table_allowance(family, q, largest(value[q]), largest(value[FM_MEAN]));
}

static void slab_values(const entry *slab, int events, double (*out)[FM_NODES])
{
    double weight[FM_NODES];
    fm_interpolation_weights(slab->data[0], slab->data[1], events, weight);
    memset(out, 0, FM_MOMENTS * sizeof *out);
    for (int a = 0; a < FM_NODES; a++)
        for (int q = 0; q < FM_MOMENTS; q++)
            for (int i = 0; i < FM_NODES; i++)
                out[q][i] += weight[a] * slab->data[2 + a * FM_MOMENTS + q][i];
}

static entry *build_slab(fm_family *family, key k)
{
    entry *slab = insert(family, k, 2 + FM_NODES * FM_MOMENTS);
    if (!slab)
        return NULL;
    double *count = slab->data[0], *barycentric = slab->data[1];
    for (int a = 0; a < FM_NODES; a++) {
        count[a] = k.events + round(k.span * (1 + family->basis.node[a]) / 2);
        exact_values(family, slab, (int)count[a], FM_MOMENTS, &slab->data[2 + a * FM_MOMENTS]);
    }
    for (int a = 0; a < FM_NODES; a++) {
        barycentric[a] = 1;
        for (int b = 0; b < FM_NODES; b++)
            barycentric[a] *= a == b ? 1 : k.span / (count[a] - count[b]);
    }
    for (int a = 2; a < FM_NODES && slab->accurate; a += 5) {
        const int between = (int)(count[a] + count[a + 1]) / 2;
        double truth[FM_MOMENTS][FM_NODES], error[FM_MOMENTS][FM_NODES];
        exact_values(family, slab, between, FM_MOMENTS, truth);
        slab_values(slab, between, error);
        for (int q = 0; q < FM_MOMENTS; q++) {
            const double allowed = allowance(family, truth, q);
            for (int i = 0; i < FM_NODES; i++)
                slab->accurate &= fabs(error[q][i] - truth[q][i]) <= allowed;
        }
    }
    return slab;
}

/* An accurate slab around a panel, or NULL. */
static const entry *find_slab(fm_family *family, key panel)
{
    int span = 1;
    while (span <= panel.events / 2)
        span *= 2;
    for (; span >= MIN_SLAB; span /= 2) {
        const key k = {panel.events / span * span, span, panel.depth, panel.index};
        const entry *slab = *find_slot(family->table, k);
        if (!slab)
            slab = build_slab(family, k);
        if (!slab || slab->accurate)
            return slab;
    }
    return NULL;
}

static entry *build_panel(fm_family *family, key k)
{
    const int quantities = k.events < FM_FEW_EVENTS ? FM_QUANTITIES : FM_MOMENTS;
    const entry *slab = find_slab(family, k);
    entry *panel = insert(family, k, quantities);
    if (!panel)
        return NULL;
    double value[FM_QUANTITIES][FM_NODES];
    if (slab)
        slab_values(slab, k.events, value);
    else
        exact_values(family, panel, k.events, quantities, value);
    for (int q = 0; q < quantities; q++) {
        for (int degree = 0; degree < FM_NODES; degree++)
            panel->data[q][degree] = fm_dot(family->basis.to_coefficient[degree], value[q]);
        panel->accurate &=
            fm_chebyshev_tail(&family->basis, value[q]) <= allowance(family, value, q);
    }
    family->work += 100;
    return panel;
}

/* An accurate panel that holds u, or NULL. */
static const entry *find_panel(fm_family *family, int events, double u)
{
    if (!family->table) {
        if (!(family->table = calloc(1, sizeof(fm_table))) || !grow(family->table))
            family->out_of_memory = 1;
        else if (family->shift > 0)
            family->table->origin = log(family->shift);
    }
    if (family->out_of_memory)
        return NULL;
    double position = (u - family->table->origin) * (1 / PANEL_WIDTH);
    if (family->shift > 0 && position < 0) /* by rounding, at H = 0 */
        position = 0;
    for (int depth = 0; depth <= MAX_DEPTH; depth++, position *= 2) {
        const int whole = (int)position;
        const key k = {events, 0, depth, whole - (position < whole)};
        const entry *panel = *find_slot(family->table, k);
        if (!panel)
            panel = build_panel(family, k);
        if (!panel || panel->accurate)
            return panel;
    }
    return NULL;
}

static void untabulated(fm_family *family, int events, double hazard, double *out)
{
    if (events == 0 && hazard == 0) { /* where every cluster starts */
        if (family->prior[FM_MEAN] == 0)
            family->exact(family, 0, 0, family->prior);
        memcpy(out, family->prior, sizeof family->prior);
    } else if (hazard >= 0 && isfinite(hazard)) {
        family->exact(family, events, hazard, out);
    } else {
        for (int q = 0; q < FM_QUANTITIES; q++)
            out[q] = NAN;
    }
}

void fm_table_point(fm_family *family, int events, double hazard, int quantities, double *out)
{
    const double s = hazard + family->shift;
    const double u = s > TINY && s < HUGE_HAZARD ? log(s) : NAN;
    const entry *panel = isnan(u) ? NULL : find_panel(family, events, u);
    if (!panel) {
        double value[FM_QUANTITIES];
        untabulated(family, events, hazard, value);
        memcpy(out, value, (size_t)quantities * sizeof *out);
        return;
    }
    /* T(2n) and T(2n + 1) follow from T(n) and T(n + 1), which keeps the chain short. */
    double t[FM_NODES] = {1, (u - panel->middle) / panel->radius};
    for (int n = 1; n < FM_NODES / 2; n++) {
        t[2 * n] = 2 * t[n] * t[n] - 1;
        t[2 * n + 1] = 2 * t[n] * t[n + 1] - t[1];
    }
    for (int q = 0; q < quantities; q++)
        out[q] = fm_dot(panel->data[q], t);
    family->work += 3;
}

/* log(s) for normal positive s, in a form that vectorises: s = 2^e m with m near 1,
 * and log m = 2 atanh((m - 1) / (m + 1)). */
static inline double inline_log(double s)
{
    const uint64_t one = 0x3FF0000000000000u, root_half = 0x3FE6A09E667F3BCDu;
    uint64_t bits;
    memcpy(&bits, &s, sizeof bits);
    const uint64_t biased = (bits + (one - root_half)) >> 52;
    const uint64_t exponent_bits = biased | 0x4330000000000000u; /* 2^52 + biased */
    bits += one - (biased << 52);
    double m, exponent;
    memcpy(&m, &bits, sizeof m);
    memcpy(&exponent, &exponent_bits, sizeof exponent);
    const double z = (m - 1) / (m + 1), z2 = z * z, z4 = z2 * z2;
    const double even = 2 + z4 * (2.0 / 5 + z4 * (2.0 / 9 + z4 * (2.0 / 13 + z4 * (2.0 / 17))));
    const double odd = 2.0 / 3 + z4 * (2.0 / 7 + z4 * (2.0 / 11 + z4 * (2.0 / 15)));
    return (exponent - (4503599627370496.0 + 1023)) * 0.6931471805599453 +
           z * (even + z2 * odd);
}

static inline void clenshaw(const double *coefficient, const double *restrict x,
                            double *restrict out)
{
    for (int i = 0; i < FM_NODES; i++) {
        double near = coefficient[FM_NODES - 1], far = 0;
        for (int degree = FM_NODES - 2; degree > 0; degree--) {
            const double next = (coefficient[degree] - far) + 2 * x[i] * near;
            far = near;
            near = next;
        }
        out[i] = (coefficient[0] - far) + x[i] * near;
    }
}

FM_VECTORISED static void read_nodes(const entry *panel, const double *restrict u, int from,
                                     int quantities, double (*restrict out)[FM_NODES])
{
    const double middle = panel->middle, scale = 1 / panel->radius;
    double x[FM_NODES], value[FM_NODES];
    for (int i = 0; i < FM_NODES; i++)
        x[i] = (u[i] - middle) * scale;
    for (int q = 0; q < quantities; q++) {
        clenshaw(panel->data[q], x, value);
        for (int i = 0; i < FM_NODES; i++)
            out[q][i] = i < from ? out[q][i] : value[i];
    }
}

FM_VECTORISED static void log_nodes(const double *restrict hazard, double shift,
                                    double *restrict u)
{
    for (int i = 0; i < FM_NODES; i++)
        u[i] = inline_log(hazard[i] + shift);
}

void fm_table_nodes(fm_family *family, int events, const double *hazard, int quantities,
                    double (*out)[FM_NODES])
{
    const int in_range = hazard[0] + family->shift > TINY && hazard[FM_NODES - 1] < HUGE_HAZARD;
    double u[FM_NODES];
    log_nodes(hazard, family->shift, u);
    for (int i = 0; i < FM_NODES;) {
        const entry *panel = in_range ? find_panel(family, events, u[i]) : NULL;
        if (panel) {
            /* This fills every node from i on; the next panel overwrites its own. */
            const double end = panel->middle + panel->radius;
            read_nodes(panel, u, i, quantities, out);
            if (u[FM_NODES - 1] <= end)
                break;
            for (i++; i < FM_NODES && u[i] <= end;)
                i++;
        } else {
            double value[FM_QUANTITIES];
            untabulated(family, events, hazard[i], value);
            for (int q = 0; q < quantities; q++)
                out[q][i] = value[q];
            i++;
        }
    }
    family->work += 4 * quantities;
}

void fm_table_free(fm_table *table)
{
    if (!table)
        return;
    for (size_t i = 0; i < table->capacity; i++)
        free(table->slot[i]);
    free(table->slot);
    free(table);
}
