# TMB on the lattice and the cod: Rscript benchmarks/tmb/run.R, with SMCJAX_DATA set.
# On Debian, install r-cran-tmb and r-cran-rcppeigen.
library(TMB)
seconds <- function(work) system.time(work)[["elapsed"]]
read <- function(name, ...) read.csv(file.path(Sys.getenv("SMCJAX_DATA"), name), ...)
counts <- as.vector(t(as.matrix(read("lattice.csv", header = FALSE))))
rows <- read("cod.csv")
columns <- function(prefix) as.matrix(rows[startsWith(names(rows), prefix)])

file.copy("benchmarks/tmb/models.cpp", tempdir())
setwd(tempdir())
cat("compiling:", seconds(compile("models.cpp")), "s\n")
dyn.load(dynlib("models"))

report <- function(data, start) {
  make <- function() MakeADFun(data, start, random = "x", DLL = "models", silent = TRUE)
  whole <- seconds({
    model <- make()
    found <- nlminb(model$par, model$fn, model$gr)
    sdreport(model)
  })
  cat(data$name, "fit:", whole, "s, log-likelihood", -found$objective, "\n")
  # TMB starts each search from the best mode so far. Here that is the maximum's.
  value <- function(at) median(replicate(5, seconds(model$fn(at))))
  cat("a value at the start:", value(model$par), "s, at the maximum:", value(found$par), "s\n")
}

report(
  list(name = "lattice", counts = counts),
  list(free_phi = qlogis(0.65), x = array(0, rep(8, 4)))
)
report(
  list(
    name = "cod", y = log(cbind(columns("catch"), columns("survey"))),
    mortality = columns("mortality"), spawning = columns("mature") * columns("weight")
  ),
  list(
    log_q = c(-11, -10, -10, -9, -9), log_sd = log(c(0.5, 1.43, rep(0.7, 6))),
    free_correlation = 0, log_a = 1, log_b = -12,
    x = matrix(c(13, 12, 10, 9, 9, 8, 7, rep(-1, 6)), nrow(rows), 13, byrow = TRUE)
  )
)
