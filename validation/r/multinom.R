# The multinomial logit of fractions, with its model-based standard errors.
source("validation/r/common.R")
fit <- nnet::multinom(as.formula(jobs$formula), read_table("table.csv"), Hess = TRUE, reltol = 1e-16, maxit = 5000, trace = FALSE)
write_answers(list(estimate = c(t(coef(fit))), se = unname(sqrt(diag(solve(fit$Hessian))))), "nnet")
