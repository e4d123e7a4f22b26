# Writes the data sets under validation/data from R's packages. Run from the project's root.
sets <- list(
  lme4 = c("sleepstudy", "Dyestuff", "Dyestuff2", "Penicillin", "Pastes", "cake", "Arabidopsis"),
  nlme = c("Orthodont", "Machines", "Oats", "Ovary", "BodyWeight", "Pixel", "ergoStool", "Oxboys", "Rail"),
  lmerTest = "ham",
  datasets = "ChickWeight"
)
for (package in names(sets)) {
  for (name in sets[[package]]) {
    data(list = name, package = package)
    write.csv(as.data.frame(get(name)), file.path("validation/data", paste0(name, ".csv")), row.names = FALSE, quote = FALSE)
  }
}
