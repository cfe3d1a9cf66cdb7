# Writes survfit.csv and residuals.csv: the ordinary Cox model's curves and residuals for gaps.csv.
# Run it in this folder, with `Rscript survfit.R`.

library(survival)

gaps <- subset(read.csv("gaps.csv"), subject <= 120)
events <- ave(gaps$event, gaps$subject, FUN = sum)
gaps$w <- 1 / pmax(events, 1)
cases <- list(first_gaps = transform(gaps[!duplicated(gaps$subject), ], w = 1),
              all_gaps = gaps[gaps$event == 1 | events == 0, ])
DAYS <- c(5, 15, 30)
PROFILE <- data.frame(z = 1, age = 60, group = "b", site = 2)

cox <- function(rows) {
  coxph(Surv(exact, event) ~ z + age + group + strata(site), rows, weights = w, ties = "breslow",
        robust = FALSE, eps = 1e-11, model = TRUE)
}
curve <- function(rows) summary(survfit(cox(rows), PROFILE), DAYS)

# survfit's standard errors assume independent gaps. Robust ones come from each subject's
# influence, which is the numerical derivative of survfit's cumulative hazard in its weight.
curves <- lapply(names(cases), function(case) {
  rows <- cases[[case]]
  moved <- function(id, by) curve(transform(rows, w = w * (1 + by * (subject == id))))$cumhaz
  found <- curve(rows)
  influence <- sapply(unique(rows$subject), function(id) (moved(id, 1e-5) - found$cumhaz) / 1e-5)
  data.frame(case, day = DAYS, survival = found$surv, hazard = found$cumhaz,
             model_error = found$std.err / found$surv, robust_error = sqrt(rowSums(influence^2)))
})
write.csv(do.call(rbind, curves), "survfit.csv", row.names = FALSE, quote = FALSE)

# scaledsch multiplies by the number of events. With weights, their total takes its place.
found <- lapply(names(cases), function(case) {
  rows <- cases[[case]]
  fit <- cox(rows)
  dfbeta <- residuals(fit, "dfbeta", collapse = rows$subject, weighted = TRUE)
  scaled <- residuals(fit, "scaledsch", weighted = FALSE)
  ratio <- sum(rows$w * rows$event) / sum(rows$event)
  scaled <- sweep(sweep(scaled, 2, coef(fit)) * ratio, 2, coef(fit), "+")
  failed <- rows[rows$event == 1, ]
  time <- failed$exact[order(failed$site, failed$exact)]
  table <- function(kind, key, values) {
    setNames(data.frame(case, kind, key, signif(values, 9)), c("case", "kind", "key", names(coef(fit))))
  }
  rbind(table("dfbeta", sort(unique(rows$subject)), dfbeta), table("schoenfeld", time, scaled))
})
write.csv(do.call(rbind, found), "residuals.csv", row.names = FALSE, quote = FALSE)
