# Writes scores.json. Run it in this folder.
library(survival)
library(prodlim)
library(riskRegression)
library(jsonlite)

scores <- function(formula, data, risks, times) {
  found <- Score(risks, formula, data = data, times = times, summary = "ipa", cens.model = "km")
  brier <- found$Brier$score[found$Brier$score$model == "full", ]
  auc <- found$AUC$score[found$AUC$score$model == "full", ]
  list(brier = brier$Brier, brier_se = brier$se, ipa = brier$IPA, auc = auc$AUC, auc_se = auc$se,
       auc_gain = -found$AUC$contrasts$delta.AUC, auc_gain_se = found$AUC$contrasts$se)
}

# A Cox model of death in rotterdam, scored on the relapse-free survival of gbsg.
times <- c(500, 1000, 1800)
rotterdam$rfstime <- rotterdam$dtime
rotterdam$status <- rotterdam$death
full <- coxph(Surv(rfstime, status) ~ age + nodes + grade, rotterdam, ties = "breslow", x = TRUE)
small <- coxph(Surv(rfstime, status) ~ age, rotterdam, ties = "breslow", x = TRUE)
cox <- scores(Hist(rfstime, status) ~ 1, gbsg, list(full = full, small = small), times)
gbsg$linear <- predict(full, gbsg)
cox$uno_c <- sapply(times, function(t) {
  concordance(Surv(rfstime, status) ~ linear, gbsg, reverse = TRUE, timewt = "n/G2", ymax = t)$concordance
})
observed <- 1 - summary(survfit(Surv(rfstime, status) ~ 1, gbsg), times = times)$surv
risk <- predictRisk(full, gbsg, times)
cox$observed_expected <- observed / colMeans(risk)
censoring <- prodlim(Hist(rfstime, status) ~ 1, gbsg, reverse = TRUE)
cox$slope <- sapply(seq_along(times), function(k) {
  event <- gbsg$rfstime <= times[k] & gbsg$status == 1
  at <- ifelse(event, gbsg$rfstime - 0.5, times[k])
  weight <- (event | gbsg$rfstime > times[k]) / sapply(at, function(t) predict(censoring, times = t))
  model <- glm(event ~ log(-log(1 - risk[, k])), quasibinomial("cloglog"), weights = weight,
               control = list(epsilon = 1e-14, maxit = 100))
  unname(coef(model)[2])
})

# Made-up risks of relapse in rotterdam, where death without relapse competes.
times <- c(1000, 3000)
rotterdam$cause <- ifelse(rotterdam$recur == 1, 1, 2 * rotterdam$death)
risks <- list(full = outer(plogis(rotterdam$nodes / 8 - 1), times / 3000),
              small = outer(rotterdam$age / 100, times / 3000))
competing <- scores(Hist(rtime, cause) ~ 1, rotterdam, risks, times)

write_json(list(cox = cox, competing = competing), "scores.json", digits = 10, pretty = TRUE)
