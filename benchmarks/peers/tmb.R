# A point estimate with standard errors by TMB. The arguments are this folder and the dimension.
library(TMB)
arguments <- commandArgs(TRUE)
dimension <- as.integer(arguments[2])
cpu <- function() sum(proc.time()[c("user.self", "sys.self", "user.child", "sys.child")])
start <- cpu()
# The template is compiled once, into the user's cache. Its name changes with it and with TMB.
cache <- tools::R_user_dir("spatialzoo-benchmarks", "cache")
name <- paste0("tmb_", tools::md5sum(file.path(arguments[1], "tmb.cpp")), "_",
               gsub(".", "_", packageVersion("TMB"), fixed = TRUE))
path <- file.path(cache, name)
if (!file.exists(dynlib(path))) {
  dir.create(cache, recursive = TRUE, showWarnings = FALSE)
  file.copy(file.path(arguments[1], "tmb.cpp"), paste0(path, ".cpp"))
  # Debugging symbols would only slow the compiler.
  compile(paste0(path, ".cpp"), flags = "-O2 -g0", framework = "TMBad")
}
dyn.load(dynlib(path))
compilation <- cpu() - start

rows <- read.csv("rows.csv")
nodes <- read.csv("nodes.csv")
n <- nrow(nodes)
years <- max(rows$year) + 1
sparse <- function(file, dims) {
  with(read.csv(file), Matrix::sparseMatrix(i + 1, j + 1, x = x, dims = dims, repr = "T"))
}
data <- c(rows, nodes, list(A = sparse("A.csv", c(nrow(rows), n * years)), G = sparse("G.csv", c(n, n)),
                            prior = read.csv("prior.csv")$value, dimension = dimension, flag = 1L))
initial <- read.csv("start.csv")
parameters <- c(initial, list(slopes = c(0, 0), beta = mean(rows$y),
                              gamma = numeric(if (dimension == 1) years else 0), x = matrix(0, n, years)))
fixed <- if (dimension == 2) list(slopes = factor(c(NA, NA)), log_year_sd = factor(NA)) else list()

start <- cpu()
model <- MakeADFun(data, parameters, fixed, random = c("beta", "gamma", "x"), DLL = name, silent = TRUE)
model <- normalize(model, flag = "flag")
optimum <- nlminb(model$par, model$fn, model$gr)
report <- sdreport(model, optimum$par)
stopifnot(report$pdHess)
write.csv(data.frame(run = cpu() - start, compilation = round(compilation)), "seconds.csv", row.names = FALSE)
estimates <- exp(optimum$par[c("log_sigma", "log_range", "log_sd")])
write.csv(data.frame(chain = 1, sigma = estimates[1], field_range = estimates[2], field_sd = estimates[3]),
          "draws.csv", row.names = FALSE)
