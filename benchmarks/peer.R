# Times one installed peer on X.csv and Y.csv in a folder, and writes B.csv and result.csv there.
arguments <- commandArgs(trailingOnly = TRUE)
task <- arguments[1]
setwd(arguments[2])
X <- as.matrix(read.csv("X.csv", header = FALSE))
Y <- as.matrix(read.csv("Y.csv", header = FALSE, na.strings = "nan"))
invisible(loadNamespace(if (task == "glmnet") "glmnet" else "mSSL"))
set.seed(0)

probit <- function(rungs) {
  ladder <- function(first) seq(first, nrow(X), length.out = rungs)
  mSSL:::mpSSL(Y, X, lambdas = list(lambda1 = 1, lambda0 = ladder(50)),
               xis = list(xi1 = 3, xi0 = ladder(30)), nrep = 200)$B
}
lasso <- function(y) {
  seen <- !is.na(y)
  family <- if (all(y[seen] %in% 0:1)) "binomial" else "gaussian"
  # glmnet refuses an outcome that is too rare for its folds.
  tryCatch(
    as.vector(coef(glmnet::cv.glmnet(X[seen, ], y[seen], family = family, nfolds = 5), s = "lambda.min")),
    error = function(refusal) numeric(ncol(X) + 1)
  )
}

invisible(file.create("started"))
times <- system.time(B <- switch(task,
  point = probit(1), grid = probit(3), gaussian = mSSL::mSSL(Y, X)$B, glmnet = apply(Y, 2, lasso)
))
status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM: 0"
kilobytes <- as.numeric(gsub("\\D", "", grep("^VmHWM", status, value = TRUE)))
write.table(B, "B.csv", sep = ",", row.names = FALSE, col.names = FALSE)
cat(times[["elapsed"]], kilobytes / 1e6, times[["user.self"]] + times[["sys.self"]], "\n", file = "result.csv")
