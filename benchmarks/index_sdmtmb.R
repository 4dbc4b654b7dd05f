# sdmTMB's side of index_speed.py: a fit with errors, then the bias-corrected index, with its defaults.
# Arguments: FOLDER MESH FORMULA FAMILY SPATIOTEMPORAL ANISOTROPY [EFFORT]
suppressPackageStartupMessages(library(sdmTMB))
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
spatiotemporal <- arguments[5]
effort <- arguments[7]

hauls <- read.csv(file.path(folder, "hauls.csv"))
grid <- read.csv(file.path(folder, "grid.csv"))
triangulation <- fmesher::fm_rcdt_2d_inla(
  loc = as.matrix(read.csv(file.path(arguments[2], "vertices.csv"))),
  tv = as.matrix(read.csv(file.path(arguments[2], "triangles.csv"))) + 1L
)

formula <- as.formula(arguments[3])
groups <- vapply(reformulas::findbars(formula), function(term) as.character(term[[3]]), "")
for (group in groups) {
  hauls[[group]] <- factor(hauls[[group]])
  grid[[group]] <- hauls[[group]][1] # predict() wants the column, though the effect is left out
}
family <- switch(arguments[4],
  poisson_link_gamma = delta_gamma(type = "poisson-link"),
  poisson_link_lognormal = delta_lognormal(type = "poisson-link"),
  match.fun(arguments[4])()
)
years <- sort(unique(hauls$year))
gaps <- setdiff(seq(min(years), max(years)), years)

fit <- sdmTMB(
  formula,
  data = hauls, mesh = make_mesh(hauls, c("X", "Y"), mesh = triangulation), time = "year",
  family = family, spatiotemporal = spatiotemporal, anisotropy = as.logical(arguments[6]),
  offset = if (!is.na(effort)) log(hauls[[effort]]),
  extra_time = if (spatiotemporal != "iid" && length(gaps)) gaps
)
cells <- replicate_df(grid, "year", years)
prediction <- predict(fit, newdata = cells, re_form_iid = NA, return_tmb_object = TRUE)
index <- get_index(prediction, area = cells$area_km2, bias_correct = TRUE)

write.csv(
  data.frame(
    year = index$year, estimate = index$est, plugin_log_se = index$se,
    nll = as.numeric(fit$model$objective), version = as.character(packageVersion("sdmTMB"))
  ),
  file.path(folder, "sdmtmb.csv"),
  row.names = FALSE
)
