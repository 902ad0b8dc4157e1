# Writes outcomes.json: fits without frailty to visits.csv. Run it in this folder.
library(survival)
d <- read.csv("visits.csv")
d$left <- ifelse(d$lower == 0, NA, d$lower)
d$right <- ifelse(is.finite(d$upper), d$upper, NA)
d$status <- as.integer(is.finite(d$upper))
d$time <- ceiling(ifelse(d$status == 1, d$upper, d$lower))
pack <- function(fit, llf, cov = vcov(fit)) {
  list(params = unname(coef(fit)[c("x", "z")]), bse = unname(sqrt(diag(cov))[c("x", "z")]), llf = llf)
}
out <- list()
for (law in c("weibull", "exponential", "lognormal", "loglogistic")) {
  fit <- survreg(Surv(left, right, type = "interval2") ~ x + z, d, dist = law)
  out[[law]] <- pack(fit, fit$loglik[2])
}
for (ties in c("efron", "breslow")) {
  fit <- coxph(Surv(time, status) ~ x + z, d, weights = w, cluster = patient, ties = ties)
  out[[ties]] <- pack(fit, NA)
}
long <- survSplit(Surv(time, status) ~ ., d, cut = sort(unique(d$time)))
long <- long[long$time %in% long$time[long$status == 1], ]
fit <- glm(status ~ factor(time) + x + z, binomial("cloglog"), long, control = list(epsilon = 1e-13))
out$cloglog <- pack(fit, as.numeric(logLik(fit)))
writeLines(jsonlite::toJSON(out, digits = 10, auto_unbox = TRUE), "outcomes.json")
