# Writes R's answers for the rates and conditional methods, and for expected values, on gaps.csv.
# Run it in this folder, with `Rscript recurrent.R`. It needs survival and mets.

suppressPackageStartupMessages(library(mets))

gaps <- read.csv("gaps.csv")
gaps$groupb <- as.numeric(gaps$group == "b")
gaps$groupc <- as.numeric(gaps$group == "c")
gaps$event_number <- ave(gaps$event, gaps$subject, FUN = seq_along)
gaps$died <- gaps$event == 0 & gaps$subject %% ifelse(gaps$z == 1, 3, 5) == 0

FIXED <- c("z", "age", "groupb", "groupc")
CHANGING <- c("z", "previous_mark", "previous_gap", "event_number")

# A gap that follows an unknown mark has no previous mark, and is left out of a model that needs one.
histories <- function(time, mark, terms) {
  rows <- transform(gaps, gap = gaps[[time]], mark = gaps[[mark]])
  before <- function(x) ave(x, rows$subject, FUN = function(own) c(0, head(own, -1)))
  rows$previous_mark <- before(rows$mark)
  rows$previous_gap <- before(rows$gap)
  rows$stop <- round(ave(rows$gap, rows$subject, FUN = cumsum), 6)
  rows$start <- before(rows$stop)
  rows[complete.cases(rows[terms]), ]
}

# As in make.R, each set of events that share a weight k and a distance x gets a stratum of its own.
cox <- function(rows, terms, k, x, method, degree, strata, cluster) {
  baseline <- paste(if (!is.null(strata)) rows[[strata]],
                    if (method == "conditional") pmin(rows$event_number, 3) else "all")
  stacked <- do.call(rbind, lapply(split(which(k > 0), paste(k, x)[k > 0]), function(set) {
    data.frame(rows[c(terms, "start", "stop", "gap")], fails = seq_along(k) %in% set, x = x[set[1]],
               weight = k[set[1]], unit = rows[[cluster]], layer = paste(set[1], baseline))
  }))
  outcome <- if (method == "rates") quote(Surv(start, stop, fails)) else quote(Surv(gap, fails))
  slopes <- if (degree == 1) sprintf("I(%s * x)", terms)
  fit <- coxph(reformulate(c(terms, slopes, "strata(layer)"), outcome), stacked, weights = weight,
               cluster = unit, ties = "breslow", eps = 1e-11)
  data.frame(term = terms, estimate = signif(coef(fit)[terms], 10),
             std_error = signif(sqrt(diag(fit$var))[seq_along(terms)], 10))
}

answers <- function(case, method, degree, terms = FIXED, time = "days", mark = "heaped",
                    strata = NULL, cluster = "subject") {
  rows <- histories(time, mark, terms)
  x <- (rows$mark - 52) / 100 / 0.25
  k <- ifelse(is.na(x), 0, pmax(1 - x^2, 0))
  data.frame(case, method, degree, rbind(
    data.frame(mark = 52, cox(rows, terms, k, x, method, degree, strata, cluster)),
    data.frame(mark = NA, cox(rows, terms, rows$event, 0 * rows$event, method, 0, strata, cluster))
  ))
}

totals <- function() {
  rows <- histories("days", "heaped", FIXED)
  k <- ifelse(rows$event == 1, rows$mark, 0)
  data.frame(case = "total_mark", method = "rates", degree = 0, mark = NA,
             cox(rows, FIXED, k, 0 * k, "rates", 0, NULL, "subject"))
}

every_case <- function(method, degree) rbind(
  answers("tied", method, degree),
  answers("untied", method, degree, CHANGING, time = "exact"),
  answers("changing", method, degree, CHANGING),
  answers("unknown_marks", method, degree, CHANGING, mark = "partly_known"),
  answers("strata_and_clusters", method, degree, strata = "site", cluster = "surgeon"),
  answers("changing_in_strata", method, degree, CHANGING, strata = "site", cluster = "surgeon")
)
estimates <- Map(every_case, rep(c("rates", "conditional"), each = 2), c(0, 1))
write.csv(do.call(rbind, c(estimates, list(totals()))), "recurrent.csv",
          row.names = FALSE, na = "", quote = FALSE)

# Expected events, allowing for death. mets gives a standard error only where there is no covariate.
rows <- histories("exact", "heaped", FIXED)
DAYS <- c(10, 25, 45)
by_day <- function(values, times) signif(values[findInterval(DAYS, times)], 10)
one_group <- function(z) {
  group <- rows[rows$z == z, ]
  found <- recurrentMarginal(phreg(Surv(start, stop, event) ~ cluster(subject), group),
                             phreg(Surv(start, stop, died) ~ cluster(subject), group))
  data.frame(case = "strata", z, day = DAYS, estimate = by_day(found$mu, found$times),
             std_error = by_day(found$se.mu, found$times))
}
rows$older <- rows$age - 50
one_profile <- function(z) {
  found <- recmarg(phreg(Surv(start, stop, event) ~ z + older + cluster(subject), rows),
                   phreg(Surv(start, stop, died) ~ z + older + cluster(subject), rows),
                   Xr = c(z, 10), Xd = c(z, 10))
  data.frame(case = "covariates", z, day = DAYS, estimate = by_day(found$mu, found$cumhaz[, 1]),
             std_error = NA)
}
write.csv(do.call(rbind, c(lapply(0:1, one_group), lapply(0:1, one_profile))), "expected.csv",
          row.names = FALSE, na = "", quote = FALSE)
