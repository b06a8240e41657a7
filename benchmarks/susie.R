# Fits susieR to each outcome of X.csv and Y.csv in a folder, and writes pip.csv and seconds.csv.
setwd(commandArgs(trailingOnly = TRUE)[1])
X <- as.matrix(read.csv("X.csv", header = FALSE))
Y <- as.matrix(read.csv("Y.csv", header = FALSE))
invisible(loadNamespace("susieR"))
seconds <- system.time(pip <- apply(Y, 2, function(y) susieR::susie(X, y, L = 10)$pip))[["elapsed"]]
write.table(pip, "pip.csv", sep = ",", row.names = FALSE, col.names = FALSE)
cat(seconds, "\n", file = "seconds.csv")
