"""Which warning signs predict the failure of a Western Digital drive?

Drives of one model share a frailty. This is section 5.2 of Monaco, Gorfine and Hsu (2018),
on Backblaze's data, which are downloaded on first use.

    python examples/hard_drives.py [FOLDER]
"""

import sys
import warnings
from pathlib import Path

import pandas as pd

import frailtymodels as fm

folder = Path(sys.argv[1] if len(sys.argv) > 1 else Path(__file__).parent / "output")
folder.mkdir(parents=True, exist_ok=True)

data = fm.datasets.hdfail.load()
formula = "Surv(time, status) ~ temp + rer + rsc + psc + cluster(model)"
model = fm.SharedFrailty.from_formula(formula, data, subset=data["model"].str.contains("WDC"))
res = model.fit()
print(res.summary())

# The paper's temperature coefficient depends on where the Celsius scale has its zero. That
# fit warns that it is far from the likelihood's maximum, and the table shows as much.
with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "The pseudo-likelihood estimate is far")
    as_in_paper = model.fit(center=False, ties="sequential")
fits = {
    "default": res,
    "bootstrap": model.fit(cov_type="bootstrap", reps=500, rng=1),
    "as in the paper": as_in_paper,
    "likelihood": model.fit(method="mle"),
}
print(fm.compare(fits))
labels = {
    "time": "Days",
    "temp": "Temperature, per °C",
    "rer": ("Read errors", {0: "No", 1: "Yes"}),
    "rsc": ("Reallocated sectors", {0: "No", 1: "Yes"}),
    "psc": ("Pending sectors", {0: "No", 1: "Yes"}),
}
tables = {"summary": res.summary(), "report": res.report(labels), "fits": fm.compare(fits)}
for name, table in tables.items():
    (folder / f"drives-{name}.tex").write_text(table.as_latex(), encoding="utf-8")
    (folder / f"drives-{name}.html").write_text(table.as_html(), encoding="utf-8")

drives = pd.DataFrame({"temp": 25, "rer": 0, "rsc": [0, 1, 0], "psc": [0, 0, 1]})
drives.index = ["no warning sign", "reallocated sectors", "pending sectors"]
figures = {
    "survival": res.plot_survival(drives, end=6 * 365, labels=labels),
    "cumhaz": res.plot_cumhaz(end=6 * 365, labels=labels),
    "hazard-ratios": res.plot_hazard_ratios(labels=labels),
    "observed": res.plot_observed("psc", end=6 * 365, labels=labels),
    "frailties": res.plot_frailties(),
    "schoenfeld": res.plot_schoenfeld(labels=labels),
}
for name, figure in figures.items():
    figure.savefig(folder / f"drives-{name}.png", dpi=120)
print(f"\nTables and figures are in {folder}")
