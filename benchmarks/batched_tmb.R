# Rscript batched_tmb.R SCRIPT COUNT
# Runs SCRIPT in the first COUNT folders under stocks/, all in this one process, with the template
# that was compiled here loaded once. Writes the wall and CPU seconds a fit, without start-up.
arguments <- commandArgs(trailingOnly = TRUE)
script <- parse(arguments[1])
count <- as.integer(arguments[2])
suppressMessages(library(TMB))
dyn.load(dynlib("assessment_tmb"))
top <- getwd()
started <- proc.time()
for (number in seq_len(count) - 1) {
  setwd(file.path(top, "stocks", number))
  eval(script, list2env(list(commandArgs = function(...) "fit", dyn.load = function(...) NULL)))
}
each <- (proc.time() - started) / count
writeLines(sprintf("[%f, %f]", each[[3]], each[[1]] + each[[2]]), file.path(top, "seconds.json"))
