# A cross-validated logistic or multinomial lasso, relaxed if asked. Writes the test rows' probabilities.
read <- function(name) readBin(paste0(name, ".bin"), "double", file.size(paste0(name, ".bin")) / 8)
y <- factor(read("y"))
x <- matrix(read("X"), nrow = length(y))
test <- matrix(read("test"), ncol = ncol(x))
smallest <- if (ncol(x) > 100) 0.01 else 0.001
family <- if (nlevels(y) == 2) "binomial" else "multinomial"
tuned <- function(relax) {
  glmnet::cv.glmnet(
    x, y, family = family, foldid = read("fold") + 1, nlambda = 25, lambda.min.ratio = smallest, relax = relax
  )
}
# Where classes separate, glmnet stops at its unpenalised refits. A user would then take the plain lasso.
fit <- tryCatch(tuned(read("relax") == 1), error = function(...) tuned(FALSE))
# A relaxed fit predicts at its best gamma too.
risk <- as.vector(predict(fit, test, s = "lambda.min", gamma = "gamma.min", type = "response"))
writeBin(if (nlevels(y) == 2) c(1 - risk, risk) else risk, "out.bin")
