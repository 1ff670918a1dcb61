# Time an installed R peer on FOLDER/table.csv: Rscript peers.R PEER WORK FOLDER.
# It writes the estimates to FOLDER/peer.txt and prints cold seconds, warm seconds and replicates.

arguments <- commandArgs(trailingOnly = TRUE)
work <- arguments[2]
folder <- arguments[3]
suppressMessages(library(arguments[1], character.only = TRUE))
rows <- read.csv(file.path(folder, "table.csv"))
linear <- reformulate(c("1", grep("^x", names(rows), value = TRUE)), "y")
crossed <- poverty ~ mode * laus_unemployment

if ("neighbours" %in% names(rows)) {
  listed <- strsplit(as.character(rows$neighbours[!duplicated(rows$area)]), ";")
  W <- t(vapply(listed, function(it) as.numeric(seq_along(listed) %in% it), numeric(length(listed))))
  W <- W / pmax(rowSums(W), 1)
}

# The call also fits and predicts once, which counts as one more replicate.
with_sae_units <- function() {
  set.seed(1)
  replicates <<- 21
  sample <- rows[rows$sampled == 1, ]
  if (work == "poverty") {
    others <- rows[rows$sampled == 0, c("area", "x1", "x2")]
    poor <- function(y) mean(y < 500)
    found <- pbmseebBHF(linear, area, sort(unique(rows$area)), as.matrix(others), B = 20, MC = 50, data = sample, indicator = poor)
    return(found$est$eb$eb)
  }
  means <- aggregate(cbind(x1, x2) ~ area, rows, mean)
  sizes <- aggregate(x1 ~ area, rows, length)
  pbmseBHF(linear, area, means$area, means, sizes, B = 20, data = sample)$est$eblup$eblup
}

with_sae <- function() {
  if ("sampled" %in% names(rows)) return(with_sae_units())
  if (work == "sar") return(eblupSFH(linear, variance, W, data = rows)$eblup)
  if (work == "sar-mse") return(mseSFH(linear, variance, W, data = rows)$est$eblup)
  if (work == "space-time") {
    return(eblupSTFH(linear, nrow(W), nrow(rows) / nrow(W), variance, W, data = rows)$eblup)
  }
  if (work %in% c("mse", "process")) return(mseFH(linear, variance, data = rows)$est$eblup)
  eblupFH(linear, variance, data = rows)$eblup
}

with_hbsae <- function() {
  X <- model.matrix(linear, rows)
  EST(fSAE.Area(setNames(rows$y, rownames(X)), rows$variance, X, silent = TRUE, CV = FALSE))
}

with_lme4 <- function() {
  counted <- update(linear, cbind(y, n - y) ~ . + (1 | area))
  fitted(glmer(counted, rows, binomial, nAGQ = 25))
}

with_sae2 <- function() {
  periods <- length(unique(rows$year))
  lags <- abs(outer(seq_len(periods), seq_len(periods), "-"))
  correlation <- (lags == 0) + (lags == 1) * if (work == "correlated") 0.35 else 0
  blocks <- unname(lapply(split(sqrt(rows$variance), rows$area), function(se) outer(se, se) * correlation))
  fitter <- if (work == "rao-yu") eblupRY else eblupDyn
  fitter(linear, length(blocks), periods, blocks, data = rows)$eblup
}

with_metafor <- function() {
  fit <- rma.mv(poverty, poverty_se^2, mods = crossed[-2], random = ~ mode | state, struct = "UN", data = rows)
  covariance <- vcov(fit, type = "obs")
  rows$poverty - rows$poverty_se^2 * solve(covariance, resid(fit))
}

with_mcmcsae <- function() {
  set.seed(1)
  sampler <- create_sampler(
    poverty ~ reg(~ mode * laus_unemployment) + gen(~ 0 + mode, factor = ~state, var = "unstructured", name = "v"),
    sigma.fixed = TRUE, Q0 = 1 / rows$poverty_se^2, data = rows, linpred = "fitted"
  )
  draws <- MCMCsim(sampler, n.chain = 4, n.iter = 2500, burnin = 500, store.all = TRUE, verbose = FALSE)
  replicates <<- min(n_eff(draws$v_sigma), n_eff(draws$v_rho))
  get_means(draws, "linpred_")[[1]]
}

replicates <- 1
run <- get(paste0("with_", arguments[1]))
seconds <- function(times) system.time(for (i in seq_len(times)) estimates <<- run())[["elapsed"]] / times
cold <- seconds(1)
# A call that takes many seconds has nothing to warm up, and is not repeated.
warm <- if (cold > 5 || work == "process") cold else seconds(min(ceiling(1 / max(cold, 1e-3)) + 1, 200))
if (!length(estimates)) stop("the peer gave no estimates; it may not have converged")
writeLines(format(as.numeric(estimates), digits = 15), file.path(folder, "peer.txt"))
cat("\n", cold, warm, replicates, "\n")
