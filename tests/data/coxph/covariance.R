# Writes coxph's robust covariance matrices for gaps.csv, one row for each row of a matrix.
# Run it in this folder, with `Rscript covariance.R`.

library(survival)

gaps <- read.csv("gaps.csv")
events <- ave(gaps$event, gaps$subject, FUN = sum)
gaps$w <- 1 / pmax(events, 1)
gaps <- gaps[gaps$event == 1 | events == 0, ]

# As in make.R, each set of events that share a kernel weight gets a stratum of its own.
covariance <- function(mark, cluster) {
  k <- if (is.na(mark)) gaps$event else pmax(1 - ((gaps$heaped - mark) / 25)^2, 0, na.rm = TRUE)
  stacked <- do.call(rbind, lapply(split(which(k > 0), k[k > 0]), function(set) {
    transform(gaps, fails = seq_along(k) %in% set, weight = w * k[set[1]], layer = set[1],
              unit = gaps[[cluster]])
  }))
  fit <- coxph(Surv(days, fails) ~ z + age + group + strata(layer), stacked, weights = weight,
               cluster = unit, ties = "breslow", eps = 1e-11)
  data.frame(mark, cluster, signif(vcov(fit), 10))
}

cases <- expand.grid(mark = c(52, NA), cluster = c("subject", "surgeon"), stringsAsFactors = FALSE)
write.csv(do.call(rbind, Map(covariance, cases$mark, cases$cluster)), "covariance.csv",
          row.names = FALSE, na = "", quote = FALSE)
