# Writes compat/german_fit.rds, from the root of the checkout. Last run with R 4.2.2 and Stem 1.0.
# The model is that of the migration vignette: the 19 stations complete in the first 120 days.
library(Stem)
table <- read.csv("pystem/data/german_pm10.csv.gz")
table <- table[as.Date(table$date) < as.Date("2005-01-01") + 120, ]
z <- log1p(tapply(table$pm10, table[c("date", "station")], mean))
z <- z[, colSums(is.na(z)) == 0]
stations <- table[match(colnames(z), table$station), ]
phi <- list(
  beta = matrix(c(3, -0.8)), sigma2eps = 0.05, sigma2omega = 0.2, theta = 0.003,
  G = matrix(0.7), Sigmaeta = matrix(0.1), m0 = matrix(0), C0 = matrix(1)
)
model <- Stem.Model(
  z = z, covariates = cbind(intercept = 1, altitude = rep(stations$altitude_m / 1000, each = 120)),
  coordinates = cbind(x_km = stations$x_km, y_km = stations$y_km), phi = phi, K = matrix(1, 19, 1)
)
saveRDS(Stem.Estimation(model), "compat/german_fit.rds")
