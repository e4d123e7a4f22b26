# Times lme4 on its InstEval data, and hands those data over; they are too large to keep here.
source("validation/r/common.R")
seconds <- system.time(fit <- lme4::lmer(as.formula(jobs$formula), lme4::InstEval))[["elapsed"]]
write_answers(list(seconds = seconds, criterion = REMLcrit(fit), table = lapply(lme4::InstEval, function(x) as.numeric(as.character(x)))), "lme4")
