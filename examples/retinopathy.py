"""The Diabetic Retinopathy Study: does laser treatment delay the loss of vision?

Each patient had one eye treated, and the two eyes share the patient's frailty. This is
section 5.1 of Monaco, Gorfine and Hsu (2018).

    python examples/retinopathy.py [FOLDER]

It prints the regression table, and writes tables and figures to the folder.
"""

import sys
from pathlib import Path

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
labels = {"treated": ("Eye", {0: "Untreated", 1: "Treated"}), "time": "Months"}
tables = {
    "summary": res.summary(),
    "report": res.report(labels),
    "families": fm.compare(families, layout="report", labels=labels),
}
for name, table in tables.items():
    (folder / f"retinopathy-{name}.tex").write_text(table.as_latex(), encoding="utf-8")
    (folder / f"retinopathy-{name}.html").write_text(table.as_html(), encoding="utf-8")

figures = {
    "survival": res.plot_survival({"treated": [0, 1]}, labels=labels),
    "observed": res.plot_observed("treated", labels=labels),
    "cumhaz": res.plot_cumhaz(labels=labels),
    "trace": res.plot_trace(labels=labels),
    "frailties": res.plot_frailties(),
    "schoenfeld": res.plot_schoenfeld(labels=labels),
}
for name, figure in figures.items():
    figure.savefig(folder / f"retinopathy-{name}.png", dpi=120)
print(f"\nTables and figures are in {folder}")
