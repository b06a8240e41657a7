# Runs one installed peer on the CSV files in a folder, and writes result.csv there.
arguments <- commandArgs(trailingOnly = TRUE)
setwd(arguments[2])
set.seed(0)

# The variances by maximum likelihood, named as our terms are.
components <- function(fit) {
  table <- as.data.frame(lme4::VarCorr(fit))
  group <- sub("\\.[0-9]+$", "", table$grp)
  is_slope <- !is.na(table$var1) & table$var1 != "(Intercept)"
  name <- ifelse(is_slope, paste0(group, ":", table$var1), sub("Residual", "residual", group))
  data.frame(name = name, variance = table$vcov)
}

# Held-out probabilities after 1,000 iterations, half of them burn-in; then the seconds.
hmsc <- function() {
  X <- read.csv("X.csv")
  Y <- as.matrix(read.csv("Y.csv"))
  train <- X$held == 0
  design <- data.frame(group = factor(X$group))
  X <- X[setdiff(names(X), c("held", "group"))]
  level <- list(group = Hmsc::HmscRandomLevel(units = levels(design$group)))
  model <- Hmsc::Hmsc(
    Y[train, ], XData = X[train, ], XFormula = ~., distr = "probit",
    studyDesign = design[train, , drop = FALSE], ranLevels = level
  )
  time <- system.time(model <- Hmsc::sampleMcmc(model, samples = 100, thin = 5, transient = 500, verbose = 0))
  draws <- predict(
    model, XData = X[!train, ], studyDesign = design[!train, , drop = FALSE],
    ranLevels = level, expected = TRUE
  )
  data.frame(Reduce(`+`, draws) / length(draws), seconds = time[["elapsed"]])
}

result <- switch(arguments[1],
  lmer = components(lme4::lmer(as.formula(arguments[3]), read.csv("X.csv"), REML = FALSE)),
  glmer = components(lme4::glmer(as.formula(arguments[3]), read.csv("X.csv"), binomial("probit"), nAGQ = 25)),
  hmsc = hmsc()
)
write.csv(result, "result.csv", row.names = FALSE)
