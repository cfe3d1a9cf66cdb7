# The peer for model.py: the same estimator from survival::coxph.
# Usage: Rscript model_peer.R GAPS.csv JOBS.csv OUT.csv
# GAPS has the analysed gaps, with w (the subject's weight), unit (the mark on the unit scale), part
# (its half of the subjects) and the covariates. JOBS has centre, bandwidth, part (0 for all) and
# robust. Prints the package's version and the seconds spent fitting.
suppressPackageStartupMessages(library(survival))
paths <- commandArgs(trailingOnly = TRUE)
gaps <- read.csv(paths[1], stringsAsFactors = TRUE)
jobs <- read.csv(paths[2])
covariates <- setdiff(names(gaps), c("subject", "gap", "event", "w", "unit", "part"))
model <- reformulate(covariates, "Surv(gap, event)")
samples <- list(gaps, gaps[gaps$part == 1, ], gaps[gaps$part == 2, ])

one_fit <- function(job) {
  data <- samples[[jobs$part[job] + 1]]
  k <- data$event
  if (!is.na(jobs$centre[job])) {
    k <- pmax(0, 1 - ((data$unit - jobs$centre[job]) / jobs$bandwidth[job])^2)
    k[is.na(k)] <- 0
  }
  # A row has one weight in coxph, so an event fails with share k and is censored with the rest.
  fails <- which(k > 0)
  stays <- which(k < 1)
  data <- data[c(fails, stays), ]
  data$event <- rep(1:0, c(length(fails), length(stays)))
  data$w <- data$w * c(k[fails], 1 - k[stays])
  fit <- if (jobs$robust[job]) {
    coxph(model, data, weights = w, cluster = subject, ties = "breslow")
  } else {
    coxph(model, data, weights = w, robust = FALSE, ties = "breslow")
  }
  cbind(job = job, estimate = coef(fit), std_error = sqrt(diag(fit$var)))
}

seconds <- system.time(fits <- lapply(seq_len(nrow(jobs)), one_fit))[["elapsed"]]
write.csv(do.call(rbind, fits), paths[3], row.names = FALSE)
cat(as.character(packageVersion("survival")), seconds, "\n")
