# BYM2 in Stan: non-centred, as in Morris et al. (2019), but with an exact sum of zero.
options <- read.csv("options.csv")
table <- read.csv("table.csv")
edges <- read.csv("edges.csv")
code <- "
data {
  int n; int m; int a[m]; int b[m]; int y[n];
  vector[n] log_people; real scale;
}
parameters {
  real beta; real<lower=0> field_sd; real<lower=0, upper=1> mixing;
  vector[n] iid; vector[n - 1] free;
}
model {
  real total = sum(free);
  vector[n] icar = append_row(free - total / (n + sqrt(n)), -total / sqrt(n));
  target += -dot_self(icar[a] - icar[b]) / 2;
  beta ~ normal(0, 5);
  field_sd ~ std_normal();
  iid ~ std_normal();
  y ~ poisson_log(log_people + beta + field_sd * sqrt(mixing / scale) * icar
                  + field_sd * sqrt(1 - mixing) * iid);
}
"
data <- list(n = nrow(table), m = nrow(edges), a = edges[[1]], b = edges[[2]], y = table$injuries,
             log_people = log(table$people), scale = read.csv("scale.csv")$scale)
cpu <- function() sum(proc.time()[c("user.self", "sys.self", "user.child", "sys.child")])
boost <- system.file("include", package = "BH")
start <- cpu()
model <- rstan::stan_model(model_code = code, boost_lib = if (nzchar(boost)) boost else "/usr/include")
middle <- cpu()
names <- c("beta", "field_sd", "mixing")
size <- if (options$tiny) c(10, 20) else c(500, 4500)
fit <- rstan::sampling(model, data, pars = names, chains = 2, warmup = size[1], iter = size[2],
                       seed = options$seed)
write.csv(data.frame(run = cpu() - middle, compilation = middle - start), "seconds.csv", row.names = FALSE)
draws <- as.array(fit)
write.csv(data.frame(chain = rep(1:2, each = nrow(draws)), apply(draws[, , names], 3, c)),
          "draws.csv", row.names = FALSE)
