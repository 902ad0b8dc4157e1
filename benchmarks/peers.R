# Times one of R's Cox fits. Usage: Rscript peers.R DATA.csv "COVARIATES" TERM
# Prints the median seconds of the fit call.
suppressMessages(library(survival))
args <- commandArgs(trailingOnly = TRUE)
data <- read.csv(args[1])
formula <- as.formula(paste("Surv(time, status) ~", args[2], args[3]))
once <- function() {
  start <- Sys.time()
  suppressWarnings(coxph(formula, data))
  as.numeric(Sys.time() - start, units = "secs")
}
times <- once()
if (times < 2) times <- replicate(if (times < 0.3) 15 else 5, once())
cat(median(times))
