# Writes R's answers for interactions, splines, subject weights and imputations, on gaps.csv.
# Run it in this folder, with `Rscript terms.R`.

library(survival)
library(splines)

gaps <- read.csv("gaps.csv")
gaps$weight <- 0.5 + (gaps$subject %% 7) * (1 + gaps$z)
gaps$one <- 1
gaps$stop <- ave(gaps$days, gaps$subject, FUN = cumsum)
gaps$number <- ave(gaps$event, gaps$subject, FUN = seq_along)
gaps$previous_gap <- ave(gaps$days, gaps$subject, FUN = function(own) c(0, head(own, -1)))
gaps$group <- factor(gaps$group)
gaps$payer <- factor(gaps$payer)
bend <- function(age) ns(age, knots = c(45, 55), Boundary.knots = c(35, 65))

# As in make.R, each set of events that share a weight k and a distance x gets a stratum of its own.
cox <- function(rows, formula, weights, method, degree, mark) {
  rows$w <- rows[[weights]]
  if (method == "marginal") {
    events <- ave(rows$event, rows$subject, FUN = sum)
    rows$w <- rows$w / pmax(events, 1)
    rows <- rows[rows$event == 1 | events == 0, ]
  }
  x <- if (is.na(mark)) 0 * rows$event else (rows$heaped - mark) / 100 / 0.25
  k <- ifelse(rows$event == 1, pmax(1 - x^2, 0), 0)
  baseline <- if (method == "conditional") pmin(rows$number, 3) else 1
  stacked <- do.call(rbind, lapply(split(which(k > 0), paste(k, x)[k > 0]), function(set) {
    data.frame(rows, fails = seq_along(k) %in% set, x = x[set[1]], wk = rows$w * k[set[1]],
               layer = paste(set[1], baseline))
  }))
  z <- model.matrix(formula, stacked)[, -1]
  stacked$Z <- if (degree == 1 && !is.na(mark)) cbind(z, z * stacked$x) else z
  stacked$y <- with(stacked, if (method == "rates") Surv(stop - days, stop, fails) else Surv(days, fails))
  fit <- coxph(y ~ Z + strata(layer), stacked, weights = wk, cluster = subject, ties = "breslow",
               eps = 1e-11, iter.max = 50)
  own <- seq_len(ncol(z))
  list(names = colnames(z), estimate = coef(fit)[own], variance = fit$var[own, own])
}

profile <- function(z = 0, age = 0, group = "a", payer = "private", previous_gap = 0) {
  data.frame(z, age, group = factor(group, levels(gaps$group)),
             payer = factor(payer, levels(gaps$payer)), previous_gap)
}
between <- function(formula, above, below) {
  model.matrix(formula, above)[1, -1] - model.matrix(formula, below)[1, -1]
}

# Each case is a formula, a column of weights, and the contrasts to report. `unit` gives those that
# are the coefficients. R's spline basis is not markcox's, so splines are compared by contrasts.
unit <- function(formula) {
  names <- colnames(model.matrix(formula, gaps))[-1]
  setNames(lapply(seq_along(names), function(j) as.numeric(seq_along(names) == j)), names)
}
crossed <- ~ z + group + payer + age + z:group + age:payer
curved <- ~ z + bend(age) + payer + bend(age):payer
changing <- ~ z + previous_gap + z:previous_gap
along <- function(age, payer) between(curved, profile(age = age, payer = payer), profile(age = 45, payer = payer))
CASES <- list(
  weights = list(~ z + age + group, "weight", unit(~ z + age + group)),
  interactions = list(crossed, "one", c(unit(crossed), list(
    "z where group = c" = between(crossed, profile(1, group = "c"), profile(0, group = "c")),
    "groupb where z = 1" = between(crossed, profile(1, group = "b"), profile(1)),
    "payerpublic where age = 60" = between(crossed, profile(age = 60, payer = "public"), profile(age = 60))
  ))),
  splines = list(curved, "weight", list(
    z = between(curved, profile(1), profile(0)),
    age35 = along(35, "private"), age55 = along(55, "private"), age65 = along(65, "private"),
    "age:payer65:public" = along(65, "public") - along(65, "private"),
    "age 28 where payer = public" = along(28, "public"),
    "age 51.5 where payer = private" = along(51.5, "private")
  )),
  changing = list(changing, "weight", unit(changing))
)

grid <- expand.grid(mark = c(52, NA), degree = 0:1, method = c("marginal", "rates", "conditional"),
                    case = names(CASES), stringsAsFactors = FALSE)
grid <- grid[!(grid$case == "changing" & grid$method == "marginal"), ]
write.csv(do.call(rbind, Map(function(case, method, degree, mark) {
  fit <- cox(gaps, CASES[[case]][[1]], CASES[[case]][[2]], method, degree, mark)
  contrasts <- do.call(rbind, CASES[[case]][[3]])
  data.frame(case, method, degree, mark, term = rownames(contrasts),
             estimate = signif(drop(contrasts %*% fit$estimate), 10),
             std_error = signif(sqrt(diag(contrasts %*% fit$variance %*% t(contrasts))), 10))
}, grid$case, grid$method, grid$degree, grid$mark)), "terms.csv", row.names = FALSE, na = "", quote = FALSE)

# Four imputations of z and age for every third subject, pooled by Rubin's rules with Barnard and
# Rubin's degrees of freedom.
imputed <- lapply(1:4, function(m) {
  is_imputed <- gaps$subject %% 3 == 0
  gaps$age[is_imputed] <- (35 + (gaps$subject * (2 * m + 5)) %% 31)[is_imputed]
  gaps$z[is_imputed] <- ((gaps$subject %/% (m + 1)) %% 2)[is_imputed]
  gaps
})
grid <- expand.grid(mark = c(52, NA), method = c("marginal", "rates", "conditional"),
                    stringsAsFactors = FALSE)
write.csv(do.call(rbind, Map(function(method, mark) {
  fits <- lapply(imputed, cox, ~ z * payer + age, "one", method, 0, mark)
  contrasts <- rbind(diag(4), c(1, 0, 0, 1))
  q <- sapply(fits, function(fit) contrasts %*% fit$estimate)
  u <- sapply(fits, function(fit) diag(contrasts %*% fit$variance %*% t(contrasts)))
  m <- length(fits)
  added <- (1 + 1 / m) * apply(q, 1, var)
  total <- rowMeans(u) + added
  complete <- length(unique(gaps$subject)) - 4
  observed <- (complete + 1) / (complete + 3) * complete * (1 - added / total)
  df <- 1 / ((added / total)^2 / (m - 1) + 1 / observed)
  data.frame(method, mark, term = c(fits[[1]]$names, "z where payer = public"),
             signif(data.frame(estimate = rowMeans(q), std_error = sqrt(total),
                               conf_low = exp(rowMeans(q) - qt(0.975, df) * sqrt(total)),
                               p_value = 2 * pt(-abs(rowMeans(q)) / sqrt(total), df)), 10))
}, grid$method, grid$mark)), "pooled.csv", row.names = FALSE, na = "", quote = FALSE)
