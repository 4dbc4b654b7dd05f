# Times the installed `stockassessment` package on one SAM folder, for state_space.py.
# Usage: Rscript state_space_sam.R FOLDER RESULT.csv fit|refits
suppressMessages(library(stockassessment))
arguments <- commandArgs(trailingOnly = TRUE)
path <- function(stem) file.path(arguments[1], paste0(stem, ".dat"))
table <- function(stem) read.ices(path(stem))

weighted <- function(data, weights) {
  weights[weights < 0] <- NA
  attr(data, "weight") <- matrix(weights, nrow(data))
  data
}
catches <- table("cn")
surveys <- table("survey")
if (file.exists(path("cn_weight"))) catches <- weighted(catches, table("cn_weight"))
if (file.exists(path("survey_weight"))) surveys <- Map(weighted, surveys, table("survey_weight"))
data <- setup.sam.data(
  surveys = surveys, residual.fleets = catches, prop.mature = table("mo"),
  stock.mean.weight = table("sw"), catch.mean.weight = table("cw"), dis.mean.weight = table("dw"),
  land.mean.weight = table("lw"), prop.f = table("pf"), prop.m = table("pm"),
  natural.mortality = table("nm"), land.frac = table("lf")
)
conf <- loadConf(data, file.path(arguments[1], "model.cfg"))
start <- defpar(data, conf)
# From its own start for a Ricker curve, SAM does not converge on a stock of millions of tonnes.
if (conf$stockRecruitmentModelCode == 1) start$rec_pars <- c(1.3, -15)

seconds <- function(work) {
  spent <- system.time(capture.output(suppressWarnings(try(work))))
  spent[["user.self"]] + spent[["sys.self"]]
}
result <- list(bare = seconds(sam.fit(data, conf, start, newtonsteps = 0, silent = TRUE)))
result$fit <- seconds(fit <- sam.fit(data, conf, start, silent = TRUE))
result$nll <- fit$opt$objective
if (arguments[3] == "refits") {
  set.seed(1)
  # Jitters start about the estimates, as ours do. In the form of `start`, or SAM ignores them.
  estimates <- relist(unlist(fit$pl[names(start)]), start)
  result$refits <- seconds(peels <- retro(fit, year = 5, ncores = 1, silent = TRUE)) +
    seconds(left <- leaveout(fit, ncores = 1, silent = TRUE)) +
    seconds(moved <- jit(fit, nojit = 10, par = estimates, sd = 0.3, ncores = 1))
  result$finished <- all(vapply(c("peels", "left", "moved"), exists, NA))
}
write.csv(as.data.frame(result), arguments[2], row.names = FALSE)
