# CARBayes and CARBayesST, each with its default priors. The argument names the problem.
problem <- commandArgs(TRUE)[1]
table <- read.csv("table.csv")
edges <- as.matrix(read.csv("edges.csv"))
W <- matrix(0, max(edges), max(edges))
W[rbind(edges, edges[, 2:1])] <- 1
cpu <- function() sum(proc.time()[c("user.self", "sys.self")])
options <- read.csv("options.csv")
set.seed(options$seed)
size <- function(n) if (options$tiny) n / 100 else n

if (problem == "tunnel") {
  # The progress bar tells when the iterations begin, so that the long set-up is not counted.
  ticks <- c()
  tick <- function() ticks <<- c(ticks, cpu())
  trace("setTxtProgressBar", quote(tick()), print = FALSE, where = asNamespace("CARBayesST"))
  CARBayesST::MVST.CARar(
    formula = cbind(rock, adhesion, water) ~ repair_rock + repair_adhesion + repair_water,
    family = "gaussian", data = table, W = W, burnin = 50, n.sample = 100, AR = 1
  )
  write.csv(data.frame(run = median(diff(ticks))), "seconds.csv", row.names = FALSE)
  quit()
}

chain <- list(
  scotland = function() {
    s <- CARBayes::S.CARbym(formula = observed ~ offset(log(expected)) + aff_pct, family = "poisson",
                            data = table, W = W,
                            burnin = size(5000), n.sample = size(105000), thin = 10,
                            verbose = FALSE)$samples
    setNames(data.frame(s$beta[, ], sqrt(s$tau2[, 1]), sqrt(s$sigma2[, 1])),
             c("beta[Intercept]", "beta[aff_pct]", "field_sd", "field_iid_sd"))
  },
  glasgow = function() {
    s <- CARBayesST::ST.CARar(formula = observed ~ offset(log(expected)) + jsa + price + pm10,
                              family = "poisson", data = table, W = W,
                              burnin = size(3000), n.sample = size(153000), thin = 10, AR = 1,
                              verbose = FALSE)$samples
    setNames(data.frame(s$beta[, ], sqrt(s$tau2[, 1]), s$rho[, ]),
             c(sprintf("beta[%s]", c("Intercept", "jsa", "price", "pm10")),
               "field_sd", "rho_space", "rho_time"))
  }
)[[problem]]
invisible(loadNamespace(if (problem == "scotland") "CARBayes" else "CARBayesST"))
start <- cpu()
draws <- rbind(cbind(chain = 1, chain()), cbind(chain = 2, chain()))
write.csv(data.frame(run = cpu() - start), "seconds.csv", row.names = FALSE)
write.csv(draws, "draws.csv", row.names = FALSE)
