# A maximum of the likelihood with standard errors, by sdmTMB with its default settings.
# The argument names the problem. The estimates are written under our names.
library(sdmTMB)
problem <- commandArgs(TRUE)[1]
table <- read.csv("table.csv")
triangles <- fmesher::fm_rcdt_2d_inla(as.matrix(read.csv("vertices.csv")),
                                      tv = as.matrix(read.csv("triangles.csv")))
cpu <- function() sum(proc.time()[c("user.self", "sys.self")])

if (problem == "piemonte_pm10") {
  table <- table[!is.na(table$PM10), ]
  xy <- c("UTMX", "UTMY")
  model <- list(log(PM10) ~ scale(A) + scale(UTMX) + scale(UTMY) + scale(WS) + scale(TEMP) +
                  scale(HMIX) + scale(PREC) + scale(EMI),
                time = "day", spatial = "off", spatiotemporal = "ar1")
} else {
  xy <- c("X", "Y")
  presence <- present ~ depth_scaled + depth_scaled2
  model <- list(
    pcod_a = list(presence, family = binomial()),
    pcod_b = list(presence, family = binomial(), time = "year"),
    pcod_c = list(update(presence, density ~ .), family = tweedie(), time = "year")
  )[[problem]]
}
mesh <- make_mesh(table, xy, mesh = triangles)

# As on our side, a small fit first loads what every fit shares.
invisible(sdmTMB(present ~ 1, pcod_2011, pcod_mesh_2011, family = binomial()))
start <- cpu()
write.csv(data.frame(start), "begun.csv", row.names = FALSE)
fit <- do.call(sdmTMB, c(model, list(data = quote(table), mesh = quote(mesh))))
write.csv(data.frame(run = cpu() - start), "seconds.csv", row.names = FALSE)
stopifnot(fit$sd_report$pdHess)

beta <- tidy(fit)
others <- with(tidy(fit, "ran_pars"), setNames(estimate, term))
ours <- c(range = "field_range", sigma_O = "field_sd", sigma_E = "yearly_sd", phi = "phi",
          tweedie_p = "power")
if (problem == "piemonte_pm10") {
  # sdmTMB's sd is the field's own, and ours is that of one day's innovation.
  others["sigma_E"] <- others["sigma_E"] * sqrt(1 - others["rho"]^2)
  ours <- c(range = "field_range", sigma_E = "field_sd", phi = "sigma", rho = "rho_time")
}
estimates <- c(setNames(beta$estimate, sprintf("beta[%s]", sub("^\\((.*)\\)$", "\\1", beta$term))),
               setNames(others, ours[names(others)]))
write.csv(data.frame(chain = 1, t(estimates), check.names = FALSE), "draws.csv", row.names = FALSE)
