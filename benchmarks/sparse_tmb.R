# Fits sparse_tmb.cpp to the data that _sparse_modules.py wrote, in the current folder.
#   Rscript sparse_tmb.R compile
#   Rscript sparse_tmb.R walk|field|cod    writes tmb.csv
suppressMessages(library(TMB))
kind <- commandArgs(trailingOnly = TRUE)[1]
if (kind == "compile") {
  compile("sparse_tmb.cpp", flags = "-O2", framework = "TMBad")
  quit()
}
dyn.load(dynlib("sparse_tmb"))
data <- c(kind = kind, as.list(read.csv("data.csv")))
if (kind == "cod") {
  data <- c(data, as.list(read.csv("biology.csv")))
  zeros <- numeric(length(data$m))
  start <- list(
    levels = rep(c(0, -5), c(13, 9)), log_sd = rep(c(-0.7, -0.35), c(2, 9)), atanh_rho = 0.5,
    log_n = zeros, log_f = zeros
  )
} else {
  start <- list(beta = c(0, 0), log_sd = -1, u = 0 * data$y)
  if (kind == "field") start$log_kappa <- 0
}
clock <- function() sum(proc.time()[1:2])
started <- clock()
random <- intersect(names(start), c("u", "log_n", "log_f"))
model <- MakeADFun(data, start, random = random, DLL = "sparse_tmb", silent = TRUE)
found <- nlminb(model$par, model$fn, model$gr, control = list(iter.max = 1000, eval.max = 2000))
hessian <- optimHess(found$par, model$fn, model$gr)
fitted <- clock()
report <- sdreport(model, found$par, hessian, bias.correct = TRUE)
ended <- clock()
figures <- list(
  nll = found$objective, fit_seconds = fitted - started, derived_seconds = ended - fitted,
  parameter = found$par, parameter_se = sqrt(diag(report$cov.fixed)),
  estimate = report$unbiased$value, plugin = report$value, plugin_se = report$sd
)
table <- data.frame(name = rep(names(figures), lengths(figures)), value = unlist(figures))
write.csv(table, "tmb.csv", row.names = FALSE)
