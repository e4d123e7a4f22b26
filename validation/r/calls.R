# What follows a fit: each job's code is evaluated with its table as d and its model as m.
source("validation/r/common.R")
suppressMessages(library(emmeans))
emm_options(lmer.df = "satterthwaite", msg.interaction = FALSE)
set.seed(1)

# The columns of mixedimg's tables.
contrasts_of <- function(x) {
  s <- summary(x, infer = TRUE)
  estimate <- attr(s, "estName")
  list(estimate = s[[estimate]], se = s$SE, df = s$df, t = s$t.ratio, p = s$p.value, lower = s$lower.CL, upper = s$upper.CL)
}
f_tests <- function(x) list(num_df = x$NumDF, den_df = x$DenDF, F = x$`F value`, p = x$`Pr(>F)`)
joint_of <- function(x) list(num_df = x$df1, F = x$F.ratio) # emmeans rounds these to three decimals
fit_of <- function(x) list(estimate = unname(fixef(x)), loglik = as.numeric(logLik(x)))

answers <- lapply(jobs, function(job) {
  d <- read_table(job$table)
  assign("d", d, globalenv())
  m <- if (grepl("|", job$formula, fixed = TRUE)) careful_lmer(job$formula, d) else lm(as.formula(job$formula), d)
  lapply(quietly(eval(parse(text = job$r))), function(column) I(unname(column)))
})
write_answers(setNames(answers, sapply(jobs, `[[`, "name")), c("lme4", "lmerTest", "emmeans", "glmmTMB"))
