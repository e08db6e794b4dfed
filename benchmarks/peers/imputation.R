# Smoking's odds and hazard ratio of death in Framingham, with mice's default methods and 20 imputations.
suppressMessages({library(mice); library(survival)})
people <- read.csv(commandArgs(TRUE)[1])
people[c("educ", "BPMEDS")] <- lapply(people[c("educ", "BPMEDS")], factor)
people$hazard <- nelsonaalen(people, TIMEDTH, DEATH)
terms <- "~ CURSMOKE + AGE + SEX + educ + BMI + TOTCHOL + GLUCOSE + BPMEDS"

pooled <- function(unused, fit) {
  predictors <- make.predictorMatrix(people)
  predictors[, unused] <- 0
  imputed <- mice(people, m = 20, predictorMatrix = predictors, seed = 1, printFlag = FALSE)
  found <- summary(pool(lapply(complete(imputed, "all"), fit)), conf.int = TRUE)
  exp(unlist(found[found$term == "CURSMOKE", c("estimate", "2.5 %", "97.5 %")]))
}
write.csv(rbind(
  odds = pooled(c("TIMEDTH", "hazard"), function(data) glm(as.formula(paste("DEATH", terms)), binomial, data)),
  hazard = pooled("TIMEDTH", function(data) coxph(as.formula(paste("Surv(TIMEDTH, DEATH)", terms)), data))
))
