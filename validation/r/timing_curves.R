# Seconds per voxel of gamm4 or nlme as users call them, with their summary.
source("validation/r/common.R")
suppressMessages({
  library(gamm4)
  library(nlme)
})
data <- read_table("table.csv")
answers <- lapply(jobs$calls, function(call) {
  each <- function(voxel) {
    data$FA <- data[[voxel]]
    quietly(eval(parse(text = call)))
  }
  each(jobs$voxels[[1]])
  system.time(lapply(jobs$voxels, each))[["elapsed"]] / length(jobs$voxels)
})
write_answers(list(seconds = answers), c("gamm4", "nlme"))
