# The peer for methods_speed.py: the rates and conditional methods from survival::coxph.
# Usage: Rscript methods_peer.R GAPS.csv WINDOWS.csv METHOD OUT.csv [REFERENCE.R]
# GAPS is in time order, and WINDOWS has mark and bandwidth. REFERENCE.R, if given, defines
# recurrent_reference(), which is then timed instead. Prints the fitting's elapsed and processor seconds.
suppressPackageStartupMessages(library(survival))
arguments <- commandArgs(trailingOnly = TRUE)
gaps <- read.csv(arguments[1], stringsAsFactors = TRUE)
windows <- read.csv(arguments[2])
covariates <- setdiff(names(gaps), c("subject", "gap", "event", "mark"))

own_peer <- function(gaps, covariates, marks, bandwidths, top, method) {
  gaps$end <- ave(gaps$gap, gaps$subject, FUN = cumsum)
  gaps$nth <- pmin(sequence(rle(gaps$subject)$lengths), 3)
  model <- if (method == "rates") {
    reformulate(covariates, "Surv(end - gap, end, event)")
  } else {
    reformulate(c(covariates, "strata(nth)"), "Surv(gap, event)")
  }
  do.call(rbind, lapply(seq_along(marks), function(place) {
    distance <- (sqrt(gaps$mark) - sqrt(marks[place])) / sqrt(top) / bandwidths[place]
    k <- if (is.na(marks[place])) gaps$event else pmax(0, 1 - distance^2, na.rm = TRUE)
    # A row has one weight in coxph, so an event fails with share k and is censored with the rest.
    rows <- gaps[c(which(k > 0), which(k < 1)), ]
    rows$event <- rep(1:0, c(sum(k > 0), sum(k < 1)))
    rows$w <- c(k[k > 0], 1 - k[k < 1])
    fit <- coxph(model, rows, weights = w, cluster = subject, ties = "breslow", eps = 1e-11)
    data.frame(estimate = coef(fit), std_error = sqrt(diag(fit$var)))
  }))
}

peer <- own_peer
if (length(arguments) > 4) {
  source(arguments[5])
  peer <- recurrent_reference
}
seconds <- system.time(
  found <- peer(gaps, covariates, windows$mark, windows$bandwidth, 21600, arguments[3])
)
write.csv(found[c("estimate", "std_error")], arguments[4], row.names = FALSE)
cat(seconds[["elapsed"]], seconds[["user.self"]] + seconds[["sys.self"]], "\n")
