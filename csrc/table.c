/* Interpolation tables of a law's quantities (enum fm_quantity), filled as they are read. For N
 * events and the cumulative hazard H, a panel gives each quantity as
 *
 *     sum_{d < FM_NODES} coefficient_d x^d,   x = (log(s) - middle) scale.
 *
 * A panel is a polynomial in u = log(s) for one event count, where s is 1 + H / shift, or H if
 * there is no shift. One that misses the tolerance is halved, and after MAX_DEPTH halvings
 * `exact` answers. Panels start two octaves apart, so the bits of s say which to read. They
 * overlap by as much as four neighbouring nodes of a window can span, so one panel serves a
 * whole vector.
 *
 * A cluster with thousands of events passes through every count on the way. So for large counts
 * a panel's values are interpolated over the count too, from a slab of exact values at FM_NODES
 * counts, which is likewise halved until it passes a check. */
#include "table.h"

#include <stdlib.h>

enum { MAX_DEPTH = 4, MIN_SLAB = FM_FEW_EVENTS };
static const double STRIDE = 1.3862943611198906, RADIUS = 0.97; /* in u, before any halving */
static const double TINY = 1e-280, HUGE_HAZARD = 1e280;

typedef struct {
    int events, span; /* counts events .. events + span; span is 0 for a panel */
    int depth, index; /* u starts at index STRIDE / 2^depth */
} key;

typedef struct {
    int accurate;         /* in this many of the first quantities */
    double middle, scale; /* the polynomial's variable is (u - middle) scale */
    double end;           /* in s */
    /* A panel: [quantity] coefficients of the powers. A slab: counts, their barycentric
     * weights, then [count][moment] values. */
    double data[][FM_NODES];
} entry;

typedef struct {
    uint64_t code;
    entry *entry;
} slot;

struct fm_table {
    size_t capacity, used;
    double offset, per_hazard; /* s = offset + per_hazard H */
    slot *slot;
};

/* Returns the key packed into one integer, which differs for every panel and slab. */
static inline uint64_t code_of(key k)
{
    /* A span is a power of two that divides its first count, so the sum tells both. */
    return ((2 * (uint64_t)k.events + (uint64_t)k.span) << 24) + ((uint64_t)(k.span > 0) << 23) +
           ((uint64_t)k.depth << 20) + (uint64_t)(k.index + (1 << 19));
}

/* Returns the hash table's slot that holds this code, or the empty one where it belongs. */
static inline slot *find_slot(const fm_table *table, uint64_t code)
{
    size_t i = (size_t)(code * 0x9E3779B97F4A7C15u >> 36) & (table->capacity - 1);
    while (table->slot[i].code != code && table->slot[i].entry)
        i = (i + 1) & (table->capacity - 1);
    return &table->slot[i];
}

/* Makes the hash table four times larger, or starts it. Returns 0 when out of memory. */
static int grow_slots(fm_table *table)
{
    fm_table bigger = *table;
    bigger.capacity = table->capacity ? 4 * table->capacity : 1024;
    if (!(bigger.slot = calloc(bigger.capacity, sizeof *bigger.slot)))
        return 0;
    for (size_t i = 0; i < table->capacity; i++)
        if (table->slot[i].entry)
            *find_slot(&bigger, table->slot[i].code) = table->slot[i];
    free(table->slot);
    *table = bigger;
    return 1;
}

/* Gives the law an empty table, and returns it; NULL when out of memory. This waits for the
 * first reading, by which time the law has set its shift. */
static FM_COLD const fm_table *new_table(fm_family *family)
{
    fm_table *table = calloc(1, sizeof *table);
    if (!table || !grow_slots(table)) {
        free(table);
        family->out_of_memory = 1;
        return NULL;
    }
    table->offset = family->shift > 0;
    table->per_hazard = family->shift > 0 ? 1 / family->shift : 1;
    return family->table = table;
}

/* Returns a new entry under key k, whose data[lines][FM_NODES] and `accurate` are still to be
 * filled; NULL when out of memory. */
static entry *insert_entry(fm_family *family, key k, int lines)
{
    fm_table *table = family->table;
    entry *e = NULL;
    if (4 * table->used < table->capacity || grow_slots(table))
        e = malloc(sizeof(entry) + (size_t)lines * sizeof e->data[0]);
    if (!e) {
        family->out_of_memory = 1;
        return NULL;
    }
    const double radius = RADIUS / (1 << k.depth);
    e->scale = 1 / radius;
    e->middle = k.index * STRIDE / (1 << k.depth) + radius;
    e->end = exp(e->middle + radius);
    table->used++;
    *find_slot(table, code_of(k)) = (slot){code_of(k), e};
    return e;
}

/* Fills out[quantities][FM_NODES] with exact values at the entry's nodes, for one count. */
static void exact_values(fm_family *family, const entry *e, int events, int quantities,
                         double (*out)[FM_NODES])
{
    for (int i = 0; i < FM_NODES; i++) {
        double value[FM_QUANTITIES];
        const double s = exp(e->middle + family->basis.node[i] / e->scale);
        const double hazard = (s - family->table->offset) / family->table->per_hazard;
        family->exact(family, events, hazard, value);
        for (int q = 0; q < quantities; q++)
            out[q][i] = value[q];
    }
}

/* Returns the largest absolute value in value[FM_NODES]. */
static double largest(const double *value)
{
    double size = 0;
    for (int i = 0; i < FM_NODES; i++)
        size = fabs(value[i]) > size ? fabs(value[i]) : size;
    return size;
}

/* Returns the error to allow in quantity q, given value[quantities][FM_NODES] on a panel. */
static double allowance(const fm_family *family, double (*value)[FM_NODES], int q)
{
    return fm_table_allowance(family, q, largest(value[q]), largest(value[FM_MEAN]));
}

/* Fills out[FM_MOMENTS][FM_NODES] by interpolating a slab to an event count in its span. */
FM_VECTORISED static void slab_values(const entry *slab, int events, double (*out)[FM_NODES])
{
    double weight[FM_NODES];
    fm_interpolation_weights(slab->data[0], slab->data[1], events, weight);
    memset(out, 0, FM_MOMENTS * sizeof *out);
    for (int a = 0; a < FM_NODES; a++)
        for (int q = 0; q < FM_MOMENTS; q++)
            fm_add_line(out[q], weight[a], slab->data[2 + a * FM_MOMENTS + q]);
}

/* Builds and returns the slab of key k, or NULL when out of memory. It is marked accurate if it
 * matches exact values at three counts between its own. */
static entry *build_slab(fm_family *family, key k)
{
    entry *slab = insert_entry(family, k, 2 + FM_NODES * FM_MOMENTS);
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
    slab->accurate = 1;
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

/* Returns the widest accurate slab around a panel, building it if need be, or NULL. */
static const entry *find_slab(fm_family *family, key panel)
{
    int span = 1;
    while (span <= panel.events / 2)
        span *= 2;
    for (; span >= MIN_SLAB; span /= 2) {
        const key k = {panel.events / span * span, span, panel.depth, panel.index};
        const entry *slab = find_slot(family->table, code_of(k))->entry;
        if (!slab)
            slab = build_slab(family, k);
        if (!slab || slab->accurate)
            return slab;
    }
    return NULL;
}

/* Turns value[FM_NODES] at the nodes into out[FM_NODES], the coefficients of the powers. It
 * goes by way of Chebyshev's coefficients, whose decay keeps the rounding small. */
FM_VECTORISED static void fit_powers(const fm_chebyshev *basis, const double *value, double *out)
{
    double coefficient[FM_NODES], power[FM_NODES] = {0};
    FM_EACH_VECTOR(degree)
        fm_store(coefficient + degree, fm_dots(basis->to_coefficient[degree], value));
    for (int degree = FM_NODES - 1; degree >= 0; degree--)
        fm_add_line(power, coefficient[degree], basis->to_power[degree]);
    memcpy(out, power, sizeof power);
}

/* Builds and returns the panel of key k, or NULL when out of memory. Its quantities are fitted
 * in order until one misses the tolerance. */
static entry *build_panel(fm_family *family, key k)
{
    const int quantities = k.events < FM_FEW_EVENTS ? FM_QUANTITIES : FM_MOMENTS;
    const entry *slab = find_slab(family, k);
    entry *panel = insert_entry(family, k, quantities);
    if (!panel)
        return NULL;
    double value[FM_QUANTITIES][FM_NODES];
    if (slab)
        slab_values(slab, k.events, value);
    else
        exact_values(family, panel, k.events, quantities, value);
    int q = 0;
    for (; q < quantities; q++) {
        if (!(fm_chebyshev_tail(&family->basis, value[q]) <= allowance(family, value, q)))
            break;
        fit_powers(&family->basis, value[q], panel->data[q]);
    }
    panel->accurate = q;
    family->work += 100;
    return panel;
}

/* Returns the key of the unhalved panel that holds s, from the exponent bits of s. */
static inline key widest_key(int events, double s)
{
    uint64_t bits;
    memcpy(&bits, &s, sizeof bits);
    return (key){events, 0, 0, (int)(((bits >> 52) + 1) / 2) - 512};
}

/* Does the slow part of find_panel: builds and halves panels until one is accurate. */
static FM_COLD const entry *search_panel(fm_family *family, int events, double s, int quantities)
{
    if (!(s > TINY && s < HUGE_HAZARD))
        return NULL;
    for (key k = widest_key(events, s); k.depth <= MAX_DEPTH; k.depth++) {
        const entry *panel = find_slot(family->table, code_of(k))->entry;
        if (!panel)
            panel = build_panel(family, k);
        if (!panel || panel->accurate >= quantities)
            return panel;
        k.index = 2 * k.index + (log(s) >= (k.index + 0.5) * STRIDE / (1 << k.depth));
    }
    return NULL;
}

/* Returns a panel that holds s and is accurate in the first `quantities`, or NULL. */
FM_INLINE const entry *find_panel(fm_family *family, int events, double s, int quantities)
{
    const entry *panel = find_slot(family->table, code_of(widest_key(events, s)))->entry;
    return panel && panel->accurate >= quantities ? panel
                                                  : search_panel(family, events, s, quantities);
}

/* Fills out[FM_QUANTITIES] where no panel serves; NaN for a negative or non-finite hazard. */
static FM_COLD void untabulated(fm_family *family, int events, double hazard, double *out)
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

/* Fills out[quantities] at one event count and hazard, from a panel if one serves. From
 * FM_FEW_EVENTS events on, ask for at most FM_MOMENTS quantities. */
FM_VECTORISED void fm_table_point(fm_family *family, int events, double hazard, int quantities,
                                  double *out)
{
    const fm_table *table = family->table ? family->table : new_table(family);
    const double s = table && hazard >= 0 ? table->offset + table->per_hazard * hazard : NAN;
    const entry *panel = isnan(s) ? NULL : find_panel(family, events, s, quantities);
    if (!panel) {
        double value[FM_QUANTITIES];
        untabulated(family, events, hazard, value);
        memcpy(out, value, (size_t)quantities * sizeof *out);
        return;
    }
    const double x = (log(s) - panel->middle) * panel->scale, x2 = x * x, x4 = x2 * x2;
    const fm_vector low = fm_four(1, x, x2, x2 * x), high = fm_times(x4 * x4, low);
    double power[FM_NODES];
    fm_store(power, low);
    fm_store(power + 4, fm_times(x4, low));
    fm_store(power + 8, high);
    fm_store(power + 12, fm_times(x4, high));
    for (int q = 0; q < quantities; q++)
        out[q] = fm_dot(panel->data[q], power);
    family->work += 2;
}

/* Fills out[FM_MOMENTS] at one event count and hazard. */
void fm_table_moments(fm_family *family, int events, double hazard, double *out)
{
    fm_table_point(family, events, hazard, FM_MOMENTS, out);
}

/* Returns sum_d c[d] x^d for c[FM_NODES] at four x, by Estrin's scheme, whose chain of
 * dependent operations is short. */
FM_INLINE fm_vector polynomial(const double *c, fm_vector x)
{
    const fm_vector x2 = fm_mul(x, x), x4 = fm_mul(x2, x2);
    fm_vector cubic[4];
    for (int k = 0; k < 4; k++, c += 4)
        cubic[k] = fm_madd(fm_line(c[0], c[1], x), x2, fm_line(c[2], c[3], x));
    return fm_madd(fm_madd(cubic[0], x4, cubic[1]), fm_mul(x4, x4),
                   fm_madd(cubic[2], x4, cubic[3]));
}

/* Does the work of fm_table_nodes one hazard at a time, where no panel holds a whole vector. */
static FM_COLD void read_singly(fm_family *family, int events, const double *hazard,
                                int quantities, double (*out)[FM_NODES])
{
    for (int i = 0; i < FM_NODES; i++) {
        double value[FM_MOMENTS];
        fm_table_point(family, events, hazard[i], quantities, value);
        for (int q = 0; q < quantities; q++)
            out[q][i] = value[q];
    }
}

/* Reads the table at a window's nodes, four at a time.
 * In: one event count; hazard[FM_NODES], ascending; and at most FM_MOMENTS `quantities`.
 * Out: out[quantities][FM_NODES]. */
FM_VECTORISED void fm_table_nodes(fm_family *family, int events, const double *hazard,
                                  int quantities, double (*out)[FM_NODES])
{
    if (!(family->table || new_table(family)) || !(hazard[0] >= 0)) {
        read_singly(family, events, hazard, quantities, out);
        return;
    }
    const double offset = family->table->offset, per_hazard = family->table->per_hazard;
    double s[FM_NODES];
    fm_vector x[FM_NODES / FM_LANES];
    const entry *panel[FM_NODES / FM_LANES];
    FM_EACH_VECTOR(i)
        fm_store(s + i, fm_line(offset, per_hazard, fm_load(hazard + i)));
    FM_EACH_VECTOR(i) {
        const entry *p = panel[i / FM_LANES] = find_panel(family, events, s[i], quantities);
        if (!p || !(s[i + FM_LANES - 1] <= p->end)) {
            read_singly(family, events, hazard, quantities, out);
            return;
        }
    }
    FM_EACH_VECTOR(i) {
        const entry *p = panel[i / FM_LANES];
        x[i / FM_LANES] = fm_times(p->scale, fm_sub(fm_log(fm_load(s + i)), fm_all(p->middle)));
    }
    for (int q = 0; q < quantities; q++)
        FM_EACH_VECTOR(i)
            fm_store(out[q] + i, polynomial(panel[i / FM_LANES]->data[q], x[i / FM_LANES]));
    family->work += 2 * quantities;
}

/* Frees a table and its entries. NULL is allowed. */
void fm_table_free(fm_table *table)
{
    if (!table)
        return;
    for (size_t i = 0; i < table->capacity; i++)
        if (table->slot[i].entry)
            free(table->slot[i].entry);
    free(table->slot);
    free(table);
}
