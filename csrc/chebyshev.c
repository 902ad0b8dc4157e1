/* The constants for interpolation on the n = FM_NODES Chebyshev points
 *
 *     x_i = -cos(pi (2 i + 1) / (2 n)),   i = 0 .. n - 1.
 *
 * Values f_i there give the polynomial sum_d a_d T_d(x), where T_d is Chebyshev's polynomial of
 * degree d and a_d = (2 / n) sum_i f_i T_d(x_i), halved for d = 0. */
#include "chebyshev.h"

/* Fills every field of `basis`. */
void fm_chebyshev_init(fm_chebyshev *basis)
{
    enum { TURN = 4 * FM_NODES };
    double cosine[TURN];
    for (int k = 0; k < TURN; k++)
        cosine[k] = cos(2 * FM_PI * k / TURN);
    for (int i = 0; i < FM_NODES; i++) {
        const int angle = 2 * (FM_NODES - i) - 1;
        basis->node[i] = cosine[angle];
        basis->barycentric[i] = (i % 2 ? -1 : 1) * cosine[(angle + 3 * FM_NODES) % TURN];
        for (int degree = 0; degree < FM_NODES; degree++)
            basis->to_coefficient[degree][i] =
                (degree ? 2.0 : 1.0) * cosine[degree * angle % TURN] / FM_NODES;
    }
    /* The powers follow from T_d = 2 x T_(d-1) - T_(d-2). */
    double(*power)[FM_NODES] = basis->to_power;
    memset(power, 0, sizeof basis->to_power);
    power[0][0] = power[1][1] = 1;
    for (int degree = 2; degree < FM_NODES; degree++)
        for (int k = 0; k <= degree; k++)
            power[degree][k] = (k ? 2 * power[degree - 1][k - 1] : 0) - power[degree - 2][k];
    /* Each row of the derivative matrix sums to 0, as a constant has no slope. */
    for (int at = 0; at < FM_NODES; at++) {
        double sum = 0;
        for (int from = 0; from < FM_NODES; from++) {
            if (from == at)
                continue;
            basis->derivative[at][from] = basis->barycentric[from] / basis->barycentric[at] /
                                          (basis->node[at] - basis->node[from]);
            sum += basis->derivative[at][from];
        }
        basis->derivative[at][at] = -sum;
    }
}
