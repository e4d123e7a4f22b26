# What lme4, lmerTest, pbkrtest, emmeans, performance, nlme and lm say of each model of the catalogue.
source("validation/r/common.R")
suppressMessages(library(emmeans))
emm_options(msg.interaction = FALSE, msg.nesting = FALSE)

as_columns <- function(table, ...) c(list(names = I(rownames(table))), lapply(c(...), function(column) I(unname(table[, column]))))
t_table <- function(table) as_columns(table, estimate = "Estimate", se = "Std. Error", df = "df")
criteria <- function(fit) list(loglik = as.numeric(logLik(fit)), aic = AIC(fit), bic = BIC(fit), sigma = sigma(fit), nobs = nobs(fit))
first <- function(values) I(unname(head(values, 6)))

marginal <- function(fit, request, ...) {
  arguments <- list(fit, unlist(request$specs), by = unlist(request$by), at = lapply(request$at, unlist), nesting = NULL, ...)
  grid <- quietly(if (is.null(request$var)) do.call(emmeans, arguments) else do.call(emtrends, c(arguments, var = request$var)))
  means <- summary(grid)
  adjusted <- lapply(c(tukey = "tukey", holm = "holm", none = "none"), function(adjust) summary(pairs(grid), adjust = adjust))
  columns <- function(table, estimate) list(estimate = I(table[[estimate]]), se = I(table$SE), df = I(table$df))
  list(means = columns(means, attr(means, "estName")), pairs = columns(adjusted$none, "estimate"), p = lapply(adjusted, function(t) I(t$p.value)))
}

mixed <- function(job, data) {
  written <- function(formula) {
    if (is.null(job$centred)) return(formula)
    sub(paste0("(", job$centred, " |"), "(centred |", formula, fixed = TRUE)
  }
  if (!is.null(job$centred)) data$centred <- as.numeric(scale(data[[job$centred]]))
  refit <- function(formula, reml = job$reml) careful_lmer(written(formula), data, REML = reml, weights = if (!is.null(job$weights)) data[[job$weights]])
  fit <- refit(job$formula)
  answer <- c(criteria(fit), list(singular = isSingular(fit), fitted = first(fitted(fit))))
  # pbkrtest ignores weights, so it is no reference for a weighted fit. Past 1,000 rows it takes too long.
  methods <- c(satterthwaite = "Satterthwaite", if (job$reml && is.null(job$weights) && nrow(data) < 1000) c(`kenward-roger` = "Kenward-Roger"))
  for (ddf in names(methods)) {
    answer$coefficients[[ddf]] <- t_table(coef(quietly(summary(fit, ddf = methods[[ddf]]))))
    if (length(attr(terms(fit), "term.labels"))) {
      answer$anova[[ddf]] <- lapply(1:3, function(type) {
        as_columns(quietly(anova(fit, type = type, ddf = methods[[ddf]])), num_df = "NumDF", den_df = "DenDF", F = "F value")
      })
    }
    answer$means[[ddf]] <- lapply(job$means, marginal, fit = fit, lmer.df = ddf, data = data[rownames(model.frame(fit)), ])
  }
  if (is.null(job$centred)) {
    answer$varcorr <- as.data.frame(VarCorr(fit))
    effects <- as.data.frame(ranef(fit))
    answer$ranef <- do.call(rbind, lapply(split(effects, effects[c("grpvar", "term")], drop = TRUE), head, 3))
    rownames(answer$ranef) <- NULL
  }
  # performance leaves a random slope out unless it is a fixed effect too, and gives up on a singular fit.
  if (!isSingular(fit) && is.null(job$centred) && is.null(job$weights) && !grepl("offset|log|sqrt|\\|\\||\\(0 \\+", job$formula)) {
    r2 <- quietly(performance::r2_nakagawa(fit))
    answer$shares <- list(marginal = unname(r2$R2_marginal), conditional = unname(r2$R2_conditional), icc = quietly(performance::icc(fit))$ICC_adjusted)
  }
  if (is.null(job$centred) && is.null(job$weights) && !grepl("\\(0 \\+|\\|\\||/|offset", job$formula)) {
    answer$ranova <- I(sort(na.omit(quietly(ranova(fit))$LRT)))
  }
  if (!is.null(job$smaller)) {
    ratio <- anova(refit(job$smaller, FALSE), refit(job$formula, FALSE))
    kr <- pbkrtest::KRmodcomp(fit, refit(job$smaller))$stats
    answer$comparison <- list(chi2 = ratio$Chisq[2], df = ratio$Df[2], p = ratio$`Pr(>Chisq)`[2], F = kr$Fstat, num_df = kr$ndf, den_df = kr$ddf)
  }
  if (job$profile) answer$profile <- as_columns(quietly(confint(profile(fit, signames = FALSE, delta = 0.05, maxpts = 400))), lower = 1, upper = 2)
  answer
}

serial <- function(job, data) {
  parts <- strsplit(sub("^.*\\+ \\((.*)\\)$", "\\1", job$formula), " \\|+ ")[[1]]
  random <- as.formula(paste("~", parts[1], "|", parts[2]))
  if (grepl("||", job$formula, fixed = TRUE)) random <- setNames(list(nlme::pdDiag(as.formula(paste("~", parts[1])))), parts[2])
  data$lag <- data[[job$car1]] / sd(data[[job$car1]]) # keeps phi away from 0 and 1
  fit <- nlme::lme(
    lme4::nobars(as.formula(job$formula)), data, random, method = if (job$reml) "REML" else "ML",
    correlation = nlme::corCAR1(0.3, form = as.formula(paste("~ lag |", parts[2]))),
    weights = if (!is.null(job$weights)) nlme::varFixed(~ I(1 / w)),
    control = nlme::lmeControl(msMaxIter = 1000, msMaxEval = 2000, niterEM = 100, rel.tol = 1e-13, sing.tol = 1e-20, returnObject = TRUE)
  )
  phi <- unname(coef(fit$modelStruct$corStruct, unconstrained = FALSE))
  table <- list(names = I(names(nlme::fixef(fit))), estimate = I(unname(nlme::fixef(fit))), se = I(unname(sqrt(diag(fit$varFix)))))
  c(criteria(fit)[c("loglik", "aic", "sigma", "nobs")], list(fitted = first(fitted(fit)), coefficients = list(satterthwaite = table), phi_per_sd = phi))
}

least_squares <- function(job, data) {
  fit <- do.call(lm, list(as.formula(job$formula), data, weights = if (!is.null(job$weights)) data[[job$weights]]))
  sequential <- head(anova(fit), -1)
  sequential$den_df <- df.residual(fit)
  r2 <- summary(fit)$r.squared
  c(criteria(fit), list(
    fitted = first(fitted(fit)),
    coefficients = list(satterthwaite = t_table(cbind(coef(summary(fit)), df = df.residual(fit)))),
    anova = list(satterthwaite = list(as_columns(sequential, num_df = "Df", den_df = "den_df", F = "F value"))),
    means = list(satterthwaite = lapply(job$means, marginal, fit = fit, data = data)),
    shares = list(marginal = r2, conditional = r2)
  ))
}

answers <- lapply(jobs, function(job) {
  message(format(Sys.time(), "%X "), job$name)
  options(contrasts = c(paste0("contr.", if (is.null(job$contrasts)) "treatment" else job$contrasts), "contr.poly"))
  fitter <- if (!is.null(job$car1)) serial else if (grepl("|", job$formula, fixed = TRUE)) mixed else least_squares
  fitter(job, read_table(job$table))
})
write_answers(setNames(answers, sapply(jobs, `[[`, "name")), c("lme4", "lmerTest", "pbkrtest", "emmeans", "performance", "nlme"))
