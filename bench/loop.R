# One core's share of a loop over glmnet, for loops.py. Arguments: folder, core, loss, setting, threshold.
suppressMessages(library(glmnet))
args <- commandArgs(trailingOnly = TRUE)
setwd(args[1])
numbers <- function(name) readBin(name, "double", file.size(name) / 8)
about <- numbers("about")  # rows, columns, jobs, whether there is an intercept, the most columns that may enter
X <- if (file.exists("i")) {
  sparseMatrix(i = numbers("i") + 1, p = numbers("p"), x = numbers("x"), dims = about[1:2])
} else {
  matrix(numbers("x"), about[1])
}
Y <- matrix(numbers("Y"), about[1])
grids <- matrix(numbers("grids"), ncol = about[3])
kept <- if (file.exists("kept")) matrix(numbers("kept") > 0, about[1])
glmnet.control(fdev = 0, devmax = 1)
path <- function(job, lams = grids[, job]) {
  rows <- if (is.null(kept)) TRUE else kept[, job]
  suppressWarnings(glmnet(
    if (is.null(kept)) X else X[rows, ], Y[rows, job], if (args[3] == "squared") "gaussian" else "binomial",
    lambda = lams, standardize = FALSE, intercept = about[4] > 0, pmax = about[5], thresh = as.numeric(args[5]),
    maxit = 1e7, type.gaussian = args[4]
  ))
}
invisible(path(1, grids[1, 1]))  # loads and byte-compiles what the timed calls need
seconds <- system.time(fits <- lapply(seq(as.integer(args[2]) + 1, about[3], 2), path))[["elapsed"]]
packed <- function(fit) {
  values <- as.matrix(rbind(fit$beta, fit$a0))
  places <- which(values != 0)
  c(ncol(values), length(places), places - 1, values[places])
}
writeBin(c(seconds, unlist(lapply(fits, packed), use.names = FALSE)), paste0("out", args[2]))
