# clubSandwich's CR2: each coefficient's t test, and the HTZ test of each term and of all terms together.
source("validation/r/common.R")
suppressMessages(library(clubSandwich))

answers <- lapply(jobs, function(job) {
  data <- read_table(job$table)
  formula <- as.formula(job$formula)
  bars <- findbars(formula)
  if (!length(bars)) {
    fit <- if (is.null(job$weights)) lm(formula, data) else lm(formula, data, weights = w)
    V <- vcovCR(fit, cluster = seq_len(nrow(data)), type = "CR2", inverse_var = !is.null(job$weights))
  } else if (is.null(job$car1)) {
    fit <- as(careful_lmer(job$formula, data, REML = job$reml), "lmerMod")
    V <- vcovCR(fit, type = "CR2")
  } else {
    serial <- nlme::corCAR1(form = as.formula(paste("~", job$car1, "|", deparse(bars[[1]][[3]]))))
    control <- nlme::lmeControl(msTol = 1e-14, tolerance = 1e-12, msMaxIter = 500)
    random <- as.formula(paste("~", deparse(bars[[1]])))
    fit <- do.call(nlme::lme, list(nobars(formula), data, random = random, correlation = serial, control = control))
    V <- vcovCR(fit, type = "CR2")
  }
  single <- coef_test(fit, V, test = "Satterthwaite")
  term <- attr(model.matrix(nobars(formula), data), "assign")
  sets <- c(split(seq_along(term), term)[-1], list(which(term > 0)))
  joint <- lapply(unname(Filter(function(set) length(set) > 1, sets)), function(set) {
    test <- Wald_test(fit, diag(length(term))[set, ], V, test = "HTZ")
    list(columns = set - 1, F = test$Fstat, df = test$df_denom)
  })
  list(estimate = I(single$beta), se = I(single$SE), df = I(single$df), vcov = unname(as.matrix(V)), joint = joint)
})
write_answers(setNames(answers, sapply(jobs, `[[`, "name")), c("lme4", "nlme", "clubSandwich"))
