# Fits assessment_tmb.cpp to the stock that _tmb_stock.py wrote, in that stock's folder.
#   Rscript assessment_tmb.R compile FLAGS    after copying the template there
#   Rscript assessment_tmb.R fit              writes tmb_*.csv
#   Rscript assessment_tmb.R exact            also ends with Newton steps, and adds epsilon's own
#                                             errors if numDeriv is installed
suppressMessages(library(TMB))
arguments <- commandArgs(trailingOnly = TRUE)
if (arguments[1] == "compile") {
  compile("assessment_tmb.cpp", flags = arguments[2], framework = "TMBad")
  quit()
}
exact <- arguments[1] == "exact"
dyn.load(dynlib("assessment_tmb"))

counts <- function(file) {
  table <- read.csv(file)
  as.matrix(table[startsWith(names(table), "values_")])
}
biology <- read.csv("biology.csv")
index <- read.csv("survey_index.csv")
data <- list(
  m = biology$m[1], steepness = biology$steepness[1],
  weight = biology$weight, maturity = biology$maturity,
  landed = read.csv("fishery_catches.csv")$catch, index = index$value, index_sd = index$sd,
  fishery_ages = counts("fishery_ages.csv"), survey_ages = counts("survey_ages.csv")
)
start <- as.list(read.csv("start.csv"))
start$log_r0 <- start$log_r0[1]
start$sigma <- start$sigma[1]
start$log_q <- start$log_q[1]
start$deviations <- numeric(nrow(index))

model <- MakeADFun(data, start, random = "deviations", DLL = "assessment_tmb", silent = TRUE)
found <- nlminb(model$par, model$fn, model$gr, control = list(iter.max = 500, eval.max = 1000))
estimate <- found$par
for (step in seq_len(if (exact) 2 else 0)) {
  estimate <- estimate - solve(optimHess(estimate, model$fn, model$gr), c(model$gr(estimate)))
}
nll <- model$fn(estimate)
own_errors <- exact && requireNamespace("numDeriv", quietly = TRUE)
control <- list(sd = own_errors)
report <- sdreport(model, estimate, bias.correct = TRUE, bias.correct.control = control)

write.csv(data.frame(nll = nll, gradients = found$evaluations[2]), "tmb_fit.csv", row.names = FALSE)
write.csv(summary(report, c("fixed", "random"))[, 1:2], "tmb_parameters.csv")
write.csv(data.frame(
  quantity = names(report$value), plugin = report$value, plugin_se = report$sd,
  estimate = report$unbiased$value, se = if (own_errors) report$unbiased$sd else NA
), "tmb_derived.csv", row.names = FALSE)
