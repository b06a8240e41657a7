# Hmsc without random levels, for benchmarks/community.py: Rscript community.R FOLDER ITERATIONS
suppressMessages(library(Hmsc))
arguments <- commandArgs(trailingOnly = TRUE)
path <- function(name) file.path(arguments[1], name)
half <- as.integer(arguments[2]) / 2
X <- read.csv(path("X.csv"))
Y <- as.matrix(read.csv(path("Y.csv"), check.names = FALSE))
options <- list(Y = Y, XData = X, XFormula = ~., distr = "probit")
if (file.exists(path("traits.csv"))) {
  traits <- read.csv(path("traits.csv"), row.names = 1, stringsAsFactors = TRUE)
  tree <- ape::keep.tip(ape::read.tree(path("tree.nwk")), colnames(Y))
  options <- c(options, list(TrData = traits, TrFormula = ~., phyloTree = tree))
}
set.seed(0)
times <- system.time({
  model <- sampleMcmc(do.call(Hmsc, options), samples = half, transient = half, verbose = 0)
})
test <- cbind(1, as.matrix(read.csv(path("X_test.csv"))))
draws <- model$postList[[1]]
total <- Reduce(function(sum, draw) sum + pnorm(test %*% draw$Beta), draws, 0)
write.table(total / length(draws), path("P.csv"), sep = ",", row.names = FALSE, col.names = FALSE)
write(times[["user.self"]] + times[["sys.self"]], path("seconds.csv"))
