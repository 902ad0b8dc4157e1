#include "chebyshev.h"

void fm_chebyshev_init(fm_chebyshev *basis)
{
    for (int i = 0; i < FM_NODES; i++) {
        const double angle = FM_PI * (FM_NODES - i - 0.5) / FM_NODES;
        basis->node[i] = cos(angle);
        basis->barycentric[i] = i % 2 ? -sin(angle) : sin(angle);
        for (int degree = 0; degree < FM_NODES; degree++)
            basis->to_coefficient[degree][i] =
                (degree ? 2.0 : 1.0) * cos(degree * angle) / FM_NODES;
    }
    for (int at = 0; at < FM_NODES; at++) {
        double sum = 0;
        for (int from = 0; from < FM_NODES; from++) {
            if (from == at)
                continue;
            basis->derivative[from][at] = basis->barycentric[from] / basis->barycentric[at] /
                                          (basis->node[at] - basis->node[from]);
            sum += basis->derivative[from][at];
        }
        basis->derivative[at][at] = -sum;
    }
}
