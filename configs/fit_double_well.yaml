# A drift with two wells, from one simulated series.
file: data/double_well.csv
columns: [x]
seed: 0
