# Times R's Cox fits. Usage: Rscript peers.R DATA.csv "COVARIATES" CLOCK TERM...
# Prints the median seconds of the fit call for each term. CLOCK is wall or cpu.
suppressMessages(library(survival))
args <- commandArgs(trailingOnly = TRUE)
data <- read.csv(args[1])
now <- if (args[3] == "cpu") function() sum(proc.time()[1:2]) else function() as.numeric(Sys.time())

for (term in args[-(1:3)]) {
  formula <- as.formula(paste("Surv(time, status) ~", args[2], term))
  batch <- function(calls) {
    start <- now()
    for (i in seq_len(calls)) suppressWarnings(coxph(formula, data))
    (now() - start) / calls
  }
  times <- batch(1)
  # The CPU clock ticks in milliseconds, so short fits are timed ten at once.
  if (times < 10) times <- replicate(if (times < 2) 7 else 3, batch(if (times < 0.1) 10 else 1))
  cat(median(times), "\n")
}
