# Seconds per voxel of lme4 as users call it, alone and with each test, and the criteria that it reaches.
source("validation/r/common.R")
data <- read_table("table.csv")
contrast <- function(fit) as.numeric(seq_along(fixef(fit)) == 2)
timed <- function(work) {
  each <- function(voxel) {
    data$FA <- data[[voxel]]
    quietly(work(data))
  }
  each(jobs$voxels[[1]]) # loads and compiles what the first call needs
  seconds <- system.time(criteria <- sapply(jobs$voxels, each))[["elapsed"]]
  list(seconds = seconds / length(criteria), criteria = I(criteria))
}
tested <- function(ddf) function(data) {
  fit <- lmer(as.formula(jobs$formula), data)
  contest1D(fit, contrast(fit), ddf = ddf)
  REMLcrit(fit)
}
work <- list(fit = function(data) REMLcrit(lme4::lmer(as.formula(jobs$formula), data)), satterthwaite = tested("Satterthwaite"), `kenward-roger` = tested("Kenward-Roger"))
write_answers(lapply(work[unlist(jobs$work)], timed), c("lme4", "lmerTest", "pbkrtest"))
