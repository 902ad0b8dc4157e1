# Fits coxme to each file, and prints a line for each: seconds, coefficient, its error, variances.
# Usage: Rscript coxme.R TERMS FILE...
suppressMessages({library(coxme); library(Matrix)})
arguments <- commandArgs(TRUE)
formula <- as.formula(paste("Surv(time, status) ~", arguments[1]))
for (file in arguments[-1]) {
  data <- read.csv(file)
  related <- NULL
  if (file.exists(entries <- paste0(file, ".matrix"))) {
    a <- read.csv(entries)
    related <- sparseMatrix(a$i, a$j, x = a$x, dimnames = rep(list(unique(data$id)), 2), symmetric = TRUE)
  }
  seconds <- system.time(
    fit <- if (is.null(related)) coxme(formula, data) else coxme(formula, data, varlist = related)
  )
  variances <- unlist(lapply(VarCorr(fit), function(v) if (is.matrix(v)) c(diag(v), v[1, 2]) else v))
  cat(seconds[1] + seconds[2], fixef(fit), sqrt(vcov(fit)), variances, "\n")
}
