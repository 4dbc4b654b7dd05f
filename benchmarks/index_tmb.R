# Fits index_tmb.cpp to hauls.csv and grid.csv on the mesh in mesh/, all in the working folder.
#   Rscript index_tmb.R compile FLAGS    after copying the template there
#   Rscript index_tmb.R exact            writes tmb_fit.csv and tmb_derived.csv
suppressMessages({library(TMB); library(Matrix)})
arguments <- commandArgs(trailingOnly = TRUE)
if (arguments[1] == "compile") {
  compile("index_tmb.cpp", flags = arguments[2], framework = "TMBad")
  quit()
}
dyn.load(dynlib("index_tmb"))
hauls <- read.csv("hauls.csv")
grid <- read.csv("grid.csv")
vertices <- as.matrix(read.csv("mesh/vertices.csv"))
triangles <- as.matrix(read.csv("mesh/triangles.csv")) + 1
size <- nrow(vertices)

# Column k of a triangle's `basis` holds the intercept and slopes of corner k's linear function.
points <- cbind(1, rbind(as.matrix(hauls[c("X", "Y")]), as.matrix(grid[c("X", "Y")])))
weights <- matrix(0, nrow(points), size)
mass <- numeric(size)
stiffness <- matrix(0, size, size)
for (corners in asplit(triangles, 1)) {
  frame <- cbind(1, vertices[corners, ])
  basis <- solve(frame)
  area <- abs(det(frame)) / 2
  mass[corners] <- mass[corners] + area / 3
  stiffness[corners, corners] <- stiffness[corners, corners] + area * crossprod(basis[2:3, ])
  shares <- points %*% basis
  inside <- rowSums(shares < -1e-12) == 0
  weights[inside, corners] <- shares[inside, ]
}
stopifnot(abs(rowSums(weights) - 1) < 1e-9)

sparse <- function(dense) as(as(Matrix(dense, sparse = TRUE), "generalMatrix"), "TsparseMatrix")
year <- as.integer(factor(hauls$year)) - 1
years <- max(year) + 1
# TMB takes finite differences in epsilon for its errors, so the index must be near one.
unit <- sum(grid$area_km2) * mean(hauls$density)
data <- list(
  caught = hauls$density, year = year, area = grid$area_km2 / unit,
  to_hauls = head(weights, nrow(hauls)), to_cells = tail(weights, nrow(grid)),
  c = sparse(diag(mass)), g = sparse(stiffness), gcg = sparse(stiffness %*% (stiffness / mass))
)
start <- list(
  beta = matrix(0, years, 2), log_range = c(4, 4), log_spatial_sd = c(0, 0),
  log_yearly_sd = c(0, 0), log_shape = 0, fields = matrix(0, size, 2 * (years + 1))
)
model <- MakeADFun(data, start, random = "fields", DLL = "index_tmb", silent = TRUE)
estimate <- nlminb(model$par, model$fn, model$gr)$par
estimate <- estimate - solve(optimHess(estimate, model$fn, model$gr), c(model$gr(estimate)))
nll <- model$fn(estimate)
report <- sdreport(model, estimate, bias.correct = TRUE, bias.correct.control = list(sd = TRUE))
stopifnot(report$pdHess)
write.csv(data.frame(nll = nll), "tmb_fit.csv", row.names = FALSE)
found <- data.frame(
  plugin = report$value, plugin_se = report$sd,
  estimate = report$unbiased$value, se = report$unbiased$sd
)
write.csv(cbind(quantity = "index", unit * found), "tmb_derived.csv", row.names = FALSE)
