# model.matrix for each formula of the catalogue, on its table and on new rows.
source("validation/r/common.R")
contr.sdif <- MASS::contr.sdif
data <- read_table("table.csv")
new <- read_table("new.csv")

answers <- lapply(jobs, function(job) {
  options(contrasts = c(paste0("contr.", job$contrasts), "contr.poly"))
  frame <- quietly(model.frame(as.formula(paste("y ~", job$right)), data))
  X <- model.matrix(terms(frame), frame)
  answer <- list(names = I(colnames(X)), terms = I(attr(terms(frame), "term.labels")), X = unname(X), offset = unname(model.offset(frame)))
  if (job$predict) answer$new <- unname(quietly(model.matrix(terms(frame), model.frame(terms(frame), new, xlev = .getXlevels(terms(frame), frame)))))
  Filter(Negate(is.null), answer)
})
write_answers(setNames(answers, sapply(jobs, `[[`, "name")), "splines")
