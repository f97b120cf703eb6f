# Bayesian logistic regression on a table.
model: logistic
data: data/regression.csv
target: passed
columns: [hours, age]
seed: 0
