# Shared by the scripts that store R's answers. Each is run by validation/regenerate.py, which passes a folder
# with jobs.json and the tables that it names.
suppressMessages({
  library(jsonlite)
  library(splines)
  library(lmerTest)
})
icuSetCollate(locale = "en_US") # how R sorts levels for most users, whatever this machine's locale

folder <- commandArgs(trailingOnly = TRUE)[1]
jobs <- read_json(file.path(folder, "jobs.json"))
read_table <- function(name) read.csv(file.path(folder, name), check.names = FALSE, stringsAsFactors = TRUE, encoding = "UTF-8")
quietly <- function(expression) suppressWarnings(suppressMessages(expression))

write_answers <- function(answers, packages) {
  versions <- c(list(R = as.character(getRversion())), sapply(packages, function(p) as.character(packageVersion(p)), simplify = FALSE))
  write_json(list(versions = versions, answers = answers), file.path(folder, "answers.json"), digits = I(11), auto_unbox = TRUE, na = "null")
}

# lme4's defaults stop early, so take the better of two tightly converged optimisers.
careful_lmer <- function(formula, data, ...) {
  controls <- list(
    lmerControl("bobyqa", optCtrl = list(rhoend = 1e-11, maxfun = 1e5), calc.derivs = FALSE),
    lmerControl("nloptwrap", optCtrl = list(xtol_abs = 1e-12, xtol_rel = 1e-12, ftol_abs = 1e-14, maxeval = 1e5), calc.derivs = FALSE)
  )
  fits <- lapply(controls, function(control) quietly(do.call(lmer, list(as.formula(formula), data, control = control, ...))))
  fits[[which.max(sapply(fits, logLik))]]
}
