# Fits the example's SAM folder, which is the working folder, for peer_results.py.
suppressMessages(library(stockassessment))
table <- function(stem) read.ices(paste0(stem, ".dat"))
weights <- table("cw")
data <- setup.sam.data(
  surveys = table("survey"), residual.fleets = table("cn"), prop.mature = table("mo"),
  stock.mean.weight = table("sw"), catch.mean.weight = weights, land.mean.weight = weights,
  dis.mean.weight = weights, land.frac = 0 * weights + 1,
  prop.f = table("pf"), prop.m = table("pm"), natural.mortality = table("nm")
)
conf <- loadConf(data, "model.cfg", patch = TRUE)
fit <- sam.fit(data, conf, defpar(data, conf), silent = TRUE)
stopifnot(fit$sdrep$pdHess)

ours <- c(logssb = "spawning_biomass", logR = "recruitment", logfbar = "fishing_mortality")
kept <- names(fit$sdrep$value) %in% names(ours)
value <- exp(fit$sdrep$value[kept])
write.csv(data.frame(nll = fit$opt$objective), "tmb_fit.csv", row.names = FALSE)
write.csv(data.frame(
  quantity = ours[names(value)], plugin = value, plugin_se = value * fit$sdrep$sd[kept]
), "tmb_derived.csv", row.names = FALSE)
