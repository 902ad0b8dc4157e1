"""Do infections recur more in some children, and in some hospitals?

The trial of interferon in chronic granulomatous disease has recurrent infections, in 128
children at 13 centres.

    python examples/hospitals.py [FOLDER]
"""

import sys
from pathlib import Path

import frailtymodels as fm

folder = Path(sys.argv[1] if len(sys.argv) > 1 else Path(__file__).parent / "output")
folder.mkdir(parents=True, exist_ok=True)

data = fm.datasets.cgd.load()
formula = "Surv(tstart, tstop, status) ~ treat + (1 | center/id)"
res = fm.MixedFrailty.from_formula(formula, data).fit(reml=True)  # as the centres are few
print(res.summary())
print(res.variance_components(method="profile").round(3))
for group in res.n_groups:
    print(f"\nWithout {group}: {res.test_frailty(group)}")

(folder / "hospitals.tex").write_text(res.summary().as_latex(), encoding="utf-8")
(folder / "hospitals.html").write_text(res.summary().as_html(), encoding="utf-8")
res.plot_frailties("center:id").savefig(folder / "hospitals-frailties.png", dpi=120)
print(f"\nTables and figures are in {folder}")
