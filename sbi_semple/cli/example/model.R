# A response is a line in the dose, plus normal noise. The data beside this file are invented.
runs <- read.csv(file("stdin"))
set.seed(runs$seed[1])
response <- rnorm(nrow(runs), runs$level + runs$slope * runs$dose, 0.5)
write.csv(data.frame(simulation = runs$simulation, response), stdout(), row.names = FALSE)
