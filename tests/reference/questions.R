# Writes questions.json. Run from the project's root.
suppressMessages({library(survival); library(emmeans); library(mice); library(jsonlite)})
read <- function(name) read.csv(sprintf("datasets/%s.csv", name), stringsAsFactors = TRUE)
drs <- read("drs"); kidney <- read("kidney"); cgd <- read("cgd")
kidney$sex <- factor(kidney$sex)
drs$w <- 1 + drs$subject_id %% 3
out <- list(source = sapply(c("survival", "emmeans", "mice"), \(p) format(packageVersion(p)),
                            simplify = FALSE))

fit <- coxph(Surv(time, status) ~ treated + age_at_onset, drs, ties = "breslow")
new <- data.frame(treated = 0:1, age_at_onset = c(10, 30))
out$survfit <- lapply(c(0, 12.1), function(start) {
  curve <- survfit(fit, new, start.time = start)
  at <- summary(curve, times = c(24, 48))
  list(start = start, survival = at$surv, se = at$std.err,
       rmean = summary(curve, rmean = 48)$table[, "rmean"],
       quartile = c(quantile(curve, 0.2)$quantile))
})

measures <- function(formula, data, id, ties = "breslow") {
  data$id <- data[[id]]
  if (is.null(data[["w"]])) data$w <- 1
  fit <- coxph(formula, data, weights = w, ties = ties, cluster = id, model = TRUE)
  found <- concordance(fit, cluster = data$id)
  list(estimate = found$concordance, se = sqrt(found$var),
       dfbeta = head(residuals(fit, "dfbeta", collapse = data$id, weighted = TRUE), 4))
}
out$measures <- list(
  kidney = measures(Surv(time, status) ~ age + sex, kidney, "id"),
  efron = measures(Surv(time, status) ~ age + sex, kidney, "id", "efron"),
  drs = measures(Surv(time, status) ~ treated + age_at_onset + strata(eye), drs, "subject_id"),
  cgd = measures(Surv(tstart, tstop, status) ~ treat + age, cgd, "id"))
drs$linear <- predict(fit)
within <- concordance(Surv(time, status) ~ linear + strata(subject_id), drs, reverse = TRUE,
                      cluster = subject_id)
out$within <- list(estimate = within$concordance, se = sqrt(within$var))

fit <- coxph(Surv(time, status) ~ disease * sex + disease * log(age), kidney, ties = "breslow")
levels <- function(specs, adjust) {
  found <- suppressMessages(summary(pairs(emmeans(fit, specs), adjust = adjust), infer = TRUE))
  setNames(found[c("contrast", "estimate", "SE", "p.value", "asymp.LCL")],
           c("contrast", "estimate", "se", "pvalue", "lower"))
}
out$emmeans <- sapply(c("tukey", "holm", "sidak", "bonferroni", "none"), levels, specs = ~disease,
                      simplify = FALSE)
out$emmeans$by <- levels(~ disease | sex, "tukey")

llf <- function(terms) {
  tail(coxph(update(Surv(time, status) ~ 1, terms), kidney, ties = "breslow")$loglik, 1)
}
out$anova <- 2 * c(llf(~ disease + sex + age) - llf(~ sex + age),
                   llf(~ disease + sex + age) - llf(~ disease + age),
                   llf(~ disease * sex + age) - llf(~ disease + sex + age),
                   llf(~ disease * sex + age) - llf(~ disease * sex))

fits <- lapply(1:4, function(k) {
  kidney$age[1:20] <- kidney$age[1:20 + 10 * k]
  coxph(Surv(time, status) ~ age + sex, kidney, ties = "breslow")
})
pooled <- pool(as.mira(fits))
out$mice <- cbind(summary(pooled, conf.int = TRUE)[c(2, 3, 5, 6, 7)], fmi = pooled$pooled$fmi)

columns <- c("tstart", "tstop", "status", "episode")
out$split <- survSplit(Surv(tstart, tstop, status) ~ ., cgd[1:7, ], cut = c(100, 219, 400),
                       episode = "episode")[columns]
write_json(out, "tests/reference/questions.json", digits = 10, auto_unbox = TRUE,
           dataframe = "columns")
