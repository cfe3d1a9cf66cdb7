# Writes synthetic gaps, and survival::coxph's answers for them.
# Run it in this folder, with `Rscript make.R`.

library(survival)

set.seed(1)
one_subject <- function(id) {
  who <- data.frame(
    subject = id, z = rbinom(1, 1, 0.5), age = round(rnorm(1, 50, 10), 1),
    group = sample(c("a", "b", "c"), 1), site = sample(3, 1), surgeon = sample(50, 1),
    payer = sample(c("private", "public"), 1)
  )
  ends <- cumsum(rexp(30, 0.05 * exp(0.4 * who$z - 0.01 * (who$age - 50))))
  stop <- runif(1, 5, 60)
  ends <- c(ends[ends < stop], stop)
  n <- length(ends)
  event <- c(rep(1, n - 1), 0)
  exact <- round(diff(c(0, ends)), 4) + 1e-4
  dose <- ceiling(100 * runif(n)^(1 + 0.5 * who$z))
  dose[event == 0] <- NA
  heaped <- 10 * ceiling(dose / 10)
  is_lost <- runif(n) < ifelse(who$payer == "public", 0.35, 0.1)
  data.frame(who, event, exact, days = ceiling(exact), dose, heaped,
             partly_known = ifelse(is_lost, NA, heaped), row.names = NULL)
}
write.csv(do.call(rbind, lapply(1:300, one_subject)), "gaps.csv",
          row.names = FALSE, na = "", quote = FALSE)
gaps <- read.csv("gaps.csv")

TERMS <- c("z", "age", "groupb", "groupc")

# A subject with M events has weight 1 / max(M, 1), and keeps a censored gap only if M is 0.
weighted_gaps <- function(first_only) {
  rows <- if (first_only) gaps[!duplicated(gaps$subject), ] else gaps
  events <- ave(rows$event, rows$subject, FUN = sum)
  rows$w <- 1 / pmax(events, 1)
  rows$groupb <- as.numeric(rows$group == "b")
  rows$groupc <- as.numeric(rows$group == "c")
  rows[rows$event == 1 | events == 0, ]
}

# coxph cannot weight an event apart from its place in the risk set. So each set of events that share
# a mark and a weight k gets a stratum, which holds all gaps at weight w k and fails only those events.
cox <- function(rows, k, x, degree, strata, cluster) {
  sets <- split(which(k > 0), paste(k, x)[k > 0])
  stacked <- do.call(rbind, lapply(sets, function(set) {
    data.frame(rows[TERMS], time = rows$time, fails = seq_along(k) %in% set, x = x[set[1]],
               weight = rows$w * k[set[1]], unit = rows[[cluster]],
               layer = paste(set[1], if (is.null(strata)) "" else rows[[strata]]))
  }))
  slopes <- if (degree == 1) sprintf("I(%s * x)", TERMS)
  model <- reformulate(c(TERMS, slopes, "strata(layer)"), quote(Surv(time, fails)))
  fit <- coxph(model, stacked, weights = weight, cluster = unit, ties = "breslow", eps = 1e-11,
               model = TRUE)
  influence <- residuals(fit, "dfbeta", collapse = stacked$unit, weighted = TRUE)
  list(estimate = coef(fit)[TERMS], variance = diag(fit$var)[1:4], influence = influence[, 1:4])
}

# Each known mark is weighted by 1 / P(known | payer). A subject also moves the estimate through that
# logistic model: by its influence on the model, times the estimate's numerical derivative.
cox_with_unknown_marks <- function(rows, k, ...) {
  design <- cbind(1, rows$payer == "public")
  known <- !is.na(rows$mark)
  w <- rows$w * rows$event
  gamma <- glm.fit(design, known, w, family = quasibinomial(), control = list(epsilon = 1e-13))$coef
  at <- function(gamma) cox(rows, k / plogis(drop(design %*% gamma)), ...)
  p <- plogis(drop(design %*% gamma))
  on_gamma <- rowsum(design * w * (known - p), rows$subject) %*%
    solve(crossprod(design, design * w * p * (1 - p)))
  derivative <- t(apply(1e-4 * diag(2), 1, function(step) {
    (at(gamma + step)$estimate - at(gamma - step)$estimate) / 2e-4
  }))
  fit <- at(gamma)
  list(estimate = fit$estimate, variance = colSums((fit$influence + on_gamma %*% derivative)^2))
}

answers <- function(case, time = "days", mark = "heaped", degree = 0, transform = identity,
                    strata = NULL, cluster = "subject", first_only = FALSE, fitter = cox) {
  rows <- weighted_gaps(first_only)
  rows$time <- rows[[time]]
  rows$mark <- rows[[mark]]
  marks <- c(22, 52, 88, NA)
  bandwidths <- c(0.2, 0.25, 0.3, NA)
  do.call(rbind, Map(function(at, bandwidth) {
    if (is.na(at)) {
      fit <- cox(rows, rows$event, 0 * rows$event, 0, strata, cluster)
    } else {
      x <- (transform(rows$mark) - transform(at)) / transform(100) / bandwidth
      fit <- fitter(rows, ifelse(is.na(x), 0, pmax(1 - x^2, 0)), x, degree, strata, cluster)
    }
    data.frame(case, degree, mark = at, term = TERMS, estimate = signif(fit$estimate, 10),
               std_error = signif(sqrt(fit$variance), 10))
  }, marks, bandwidths))
}

write.csv(do.call(rbind, lapply(0:1, function(degree) rbind(
  answers("tied", degree = degree),
  answers("untied", degree = degree, time = "exact"),
  answers("many_marks", degree = degree, mark = "dose"),
  answers("sqrt", degree = degree, transform = sqrt),
  answers("first_gaps", degree = degree, first_only = TRUE),
  answers("strata", degree = degree, strata = "site"),
  answers("clusters", degree = degree, cluster = "surgeon"),
  answers("strata_and_clusters", degree = degree, strata = "site", cluster = "surgeon"),
  answers("unknown_marks", degree = degree, mark = "partly_known"),
  answers("weighted_marks", degree = degree, mark = "partly_known", fitter = cox_with_unknown_marks)
))), "estimates.csv", row.names = FALSE, na = "", quote = FALSE)
