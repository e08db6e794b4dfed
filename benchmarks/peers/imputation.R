# Smoking's odds and hazard ratio of death in Framingham, from 20 imputations by mice.
suppressMessages({library(mice); library(splines); library(survival)})
people <- read.csv(commandArgs(TRUE)[1])
people[c("educ", "BPMEDS")] <- lapply(people[c("educ", "BPMEDS")], factor)
people$hazard <- nelsonaalen(people, TIMEDTH, DEATH)
terms <- paste("~", commandArgs(TRUE)[2:3])

pooled <- function(unused, fit) {
  predictors <- make.predictorMatrix(people)
  predictors[, unused] <- 0
  methods <- replace(make.method(people), "educ", "pmm")
  imputed <- mice(people, m = 20, method = methods, predictorMatrix = predictors, seed = 1, printFlag = FALSE)
  found <- summary(pool(lapply(complete(imputed, "all"), fit)), conf.int = TRUE)
  exp(unlist(found[found$term == "CURSMOKE", c("estimate", "2.5 %", "97.5 %")]))
}
write.csv(rbind(
  odds = pooled(c("TIMEDTH", "hazard"), function(data) glm(as.formula(paste("DEATH", terms[1])), binomial, data)),
  hazard = pooled("TIMEDTH", function(data) coxph(as.formula(paste("Surv(TIMEDTH, DEATH)", terms[2])), data))
))
