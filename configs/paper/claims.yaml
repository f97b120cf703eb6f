# Settings for `python -m experiments.paper`. Unless a claim says otherwise, f = -x - x^3 and sigma = sqrt(2).
blow_up: {paths: 10000, dt: 0.1, start: 5}
moments: {paths: 2048, horizon: 10000, steps: [0.5, 0.1, 0.02], alphas: [0, 0.3, 1, 3], starts: [0, 20]}
contraction: {paths: 4096, dt: 0.1, starts: [0, 20, 60]}
discarding: {paths: 200000, dt: 0.2, horizon: 20, radii: [1.5, 1.75, 2, 2.5, 3, 4, 6, 10, 100]}
error_terms: {paths: 500000, steps: [0.1, 0.05, 0.025, 0.0125, 0.00625]}
cost:
  tolerances:
    single: [0.02, 0.01, 0.005, 0.002]
    average: [0.01, 0.005, 0.002, 0.001, 0.0005]
    multilevel: [0.01, 0.005, 0.002, 0.001, 0.0005, 0.0002]
extensions: {paths: 500000, steps: [0.1, 0.05, 0.025, 0.0125]}
choices: {paths: 500000, steps: [0.2, 0.1, 0.05, 0.025], dimensions: [1, 10, 100, 1000], dt: 0.05}
guard: {paths: 400000, steps: [0.4, 0.2, 0.1, 0.05, 0.025], units: [1, 1000]}
allen_cahn:
  paths: 8192
  points: [64, 256]
  steps: [0.2, 0.1, 0.05, 0.025, 0.0125]
  horizon: 10000
