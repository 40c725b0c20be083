# Writes workspace.RData, which holds one data frame among other objects: Rscript workspace.R
trial <- data.frame(
  y = c(1.5, 2, 4, 3),
  dose = factor(c(10, 2, 2, 1)),
  grade = factor(c("low", "high", NA, "low"), c("low", "mid", "high"), ordered = TRUE),
  kept = addNA(factor(c("a", NA, "a", "b"))),
  day = as.POSIXct("2024-03-30", tz = "Europe/Paris") + c(0, 24, 47, 71) * 3600,
  local = as.POSIXct("2024-03-30", tz = "") + (0:3) * 3600,
  expires = as.Date(c("2024-01-31", "9999-12-31", NA, "1500-01-01")),
  never = structure(c(Inf, 1e18, 0, 1), class = "Date")
)
trial$fits <- list(function(x) x, table(1:2, 1:2), NULL, 1)
trial$grid <- matrix(1:8, 4, dimnames = list(NULL, c("a", "b")))
attr(trial, "helper") <- function(x) x
attr(trial$y, "counts") <- table(1:2, 1:2)
double <- function(x) 2 * x
compiled <- compiler::cmpfun(double)
fit <- lm(y ~ dose, trial)
counts <- table(trial$dose, trial$grade)
model <- y ~ dose
store <- new.env()
store$itself <- store
save(double, compiled, fit, trial, counts, model, store, file = "workspace.RData")
