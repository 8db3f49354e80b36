# The exponential covariogram in JAGS, with the paper's priors. The arguments name the covariates.
library(rjags)
load.module("glm")
options <- read.csv("options.csv")
table <- read.csv("table.csv")
if (options$tiny) table <- table[table$area %in% unique(table$area)[1:100], ]
sites <- table[!duplicated(table$area), ]
X <- cbind(1, as.matrix(table[commandArgs(TRUE)]))
code <- "model {
  for (k in 1:length(y)) {
    y[k] ~ dpois(exp(offset[k] + inprod(X[k, ], beta) + v[site[k]] + u[site[k]]))
  }
  for (j in 1:p) { beta[j] ~ dnorm(0, 0.001) }
  for (i in 1:n) { v[i] ~ dnorm(0, tau_v) }
  for (i in 1:n) {
    R[i, i] <- 1
    for (j in 1:(i - 1)) {
      R[i, j] <- exp(-phi * distance[i, j])
      R[j, i] <- R[i, j]
    }
  }
  u ~ dmnorm(rep(0, n), tau_u * inverse(R))
  tau_u ~ dgamma(0.1, 0.1)
  tau_v ~ dgamma(0.1, 0.1)
  phi ~ dunif(0.0001875, 0.1)
}"
data <- list(y = table$crashes, offset = log(table$length), X = X, p = ncol(X), n = nrow(sites),
             site = match(table$area, sites$area), distance = as.matrix(dist(sites[c("x", "y")])))
beta <- unname(coef(glm(data$y ~ X - 1, poisson, offset = data$offset)))
inits <- list(beta = beta, tau_u = 5, tau_v = 10, phi = 0.002,
              .RNG.name = "base::Mersenne-Twister", .RNG.seed = options$seed)
cpu <- function() sum(proc.time()[c("user.self", "sys.self")])
start <- cpu()
model <- jags.model(textConnection(code), data, inits, n.adapt = 0, quiet = TRUE)
middle <- cpu()
adapt(model, 5, progress.bar = "none")
seconds <- data.frame(run = (cpu() - middle) / 5, compilation = middle - start)
write.csv(seconds, "seconds.csv", row.names = FALSE)
