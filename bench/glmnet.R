# One timed glmnet path for peers.py. Arguments: folder, rows, columns, loss, setting, threshold.
suppressMessages(library(glmnet))
args <- commandArgs(trailingOnly = TRUE)
setwd(args[1])
dims <- as.integer(args[2:3])
numbers <- function(name) readBin(name, "double", file.size(name) / 8)
X <- if (file.exists("i")) {
  sparseMatrix(i = numbers("i") + 1, p = numbers("p"), x = numbers("x"), dims = dims)
} else {
  matrix(numbers("x"), dims[1], dims[2])
}
y <- numbers("y")
if (length(y) > dims[1]) y <- matrix(y, dims[1])
if (args[4] == "cox") y <- survival::Surv(y[, 1], y[, 2])
lams <- numbers("lams")
glmnet.control(fdev = 0, devmax = 1)
path <- function(lams) {
  thresh <- as.numeric(args[6])
  if (args[4] == "squared") {
    glmnet(X, y, lambda = lams, standardize = FALSE, thresh = thresh, maxit = 1e7, type.gaussian = args[5])
  } else {
    family <- switch(args[4], logistic = "binomial", outputs = "mgaussian", args[4])
    glmnet(X, y, family, lambda = lams, standardize = FALSE, thresh = thresh, maxit = 1e7)
  }
}
invisible(path(lams[1:2]))  # loads and byte-compiles what the timed call needs
seconds <- system.time(fit <- path(lams))[["elapsed"]]
writeBin(c(seconds, unlist(lapply(c(coef(fit)), function(part) as.vector(as.matrix(part))), use.names = FALSE)), "out")
