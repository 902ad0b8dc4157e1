"""The Diabetic Retinopathy Study: does laser treatment delay the loss of vision?

Each patient had one eye treated, and the two eyes share the patient's frailty. This is
section 5.1 of Monaco, Gorfine and Hsu (2018).

    python examples/retinopathy.py [FOLDER]

It prints the regression table, and writes tables and figures to the folder.
"""

import sys
from pathlib import Path

import pandas as pd

import frailtymodels as fm

folder = Path(sys.argv[1] if len(sys.argv) > 1 else Path(__file__).parent / "output")
folder.mkdir(parents=True, exist_ok=True)

data = fm.datasets.drs.load()
formula = "Surv(time, status) ~ treated + cluster(subject_id)"
res = fm.SharedFrailty.from_formula(formula, data).fit()
print(res.summary())

families = {
    name: fm.SharedFrailty.from_formula(formula, data, frailty=name).fit(method="mle")
    for name in ("gamma", "lognormal", "invgauss", "posstab")
}
tables = {"summary": res.summary(), "families": fm.compare(families, hazard_ratios=True)}
for name, table in tables.items():
    (folder / f"retinopathy-{name}.tex").write_text(table.as_latex(), encoding="utf-8")
    (folder / f"retinopathy-{name}.html").write_text(table.as_html(), encoding="utf-8")

eyes = pd.DataFrame({"treated": [0, 1]}, index=["untreated eye", "treated eye"])
figures = {
    "survival": res.plot_survival(eyes),
    "cumhaz": res.plot_cumhaz(),
    "trace": res.plot_trace(),
    "frailties": res.plot_frailties(),
    "schoenfeld": res.plot_schoenfeld(),
}
for name in ("survival", "cumhaz", "schoenfeld"):
    figures[name].axes[0].set_xlabel("Months")
for name, figure in figures.items():
    figure.savefig(folder / f"retinopathy-{name}.png", dpi=120)
print(f"\nTables and figures are in {folder}")
