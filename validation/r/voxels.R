# lmerTest at some voxels of real scans. The table has a column for each, in which a missing scan is NA.
source("validation/r/common.R")
data <- read_table("table.csv")

answers <- lapply(jobs$voxels, function(voxel) {
  data$image <- data[[voxel]]
  fit <- careful_lmer(jobs$formula, data)
  tables <- lapply(c("Satterthwaite", "Kenward-Roger"), function(ddf) unname(coef(quietly(summary(fit, ddf = ddf)))))
  list(
    loglik = as.numeric(logLik(fit)), nobs = nobs(fit), singular = isSingular(fit), estimate = tables[[1]][, 1],
    satterthwaite = list(se = tables[[1]][, 2], df = tables[[1]][, 3]), `kenward-roger` = list(se = tables[[2]][, 2], df = tables[[2]][, 3])
  )
})
write_answers(setNames(answers, unlist(jobs$voxels)), c("lme4", "lmerTest", "pbkrtest"))
