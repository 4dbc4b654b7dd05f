// The three models of _sparse_modules.py, for TMB.
#include <TMB.hpp>

template <class Type>
Type counts(objective_function<Type>* model, bool on_lattice) {
#undef TMB_OBJECTIVE_PTR
#define TMB_OBJECTIVE_PTR model
  DATA_VECTOR(y);
  DATA_VECTOR(x);
  PARAMETER_VECTOR(beta);
  PARAMETER(log_sd);
  PARAMETER_VECTOR(u);
  int n = u.size();
  Type nll = n * (log_sd + log(2 * M_PI) / 2), energy = 0;
  if (on_lattice) {
    PARAMETER(log_kappa);
    int side = std::lround(std::sqrt(n));
    Type kappa2 = exp(2 * log_kappa);
    for (int i = 0; i < side; i++)
      for (int j = 0; j < side; j++) {
        Type here = u(i * side + j);
        energy += kappa2 * here * here;
        if (i) energy += pow(here - u((i - 1) * side + j), 2);
        if (j) energy += pow(here - u(i * side + j - 1), 2);
        nll -= log(kappa2 + 4 - 2 * cos(i * M_PI / side) - 2 * cos(j * M_PI / side)) / 2;
      }
  } else {
    for (int i = 0; i < n; i++) energy += pow(i ? u(i) - u(i - 1) : u(i), 2);
  }
  vector<Type> log_rate = beta(0) + beta(1) * x + u, rate = exp(log_rate);
  Type total = rate.sum();
  ADREPORT(total);
  return nll + energy * exp(-2 * log_sd) / 2 + total - (y * log_rate - lgamma(vector<Type>(y + 1))).sum();
}

template <class Type>
Type cod(objective_function<Type>* model) {
  DATA_VECTOR(log_value);
  DATA_VECTOR(time);
  DATA_IVECTOR(cell);
  DATA_IVECTOR(level);
  DATA_IVECTOR(spread);
  DATA_VECTOR(m);
  DATA_VECTOR(spawning_weight);
  PARAMETER_VECTOR(levels);
  PARAMETER_VECTOR(log_sd);
  PARAMETER(atanh_rho);
  PARAMETER_VECTOR(log_n);
  PARAMETER_VECTOR(log_f);
  int ages = 6, years = m.size() / ages;
  vector<Type> f = exp(log_f), z = f + m, left = log_n - z, sd = exp(log_sd);
  vector<Type> ssb(years), mean_f(years), recruits(years);
  Type nll = 0, rho = tanh(atanh_rho);
  matrix<Type> covariance(ages, ages);
  for (int i = 0; i < ages; i++)
    for (int j = 0; j < ages; j++) {
      covariance(i, j) = sd(i > 0) * sd(j > 0);
      for (int gap = 0; gap < std::abs(i - j); gap++) covariance(i, j) *= rho;
    }
  density::MVNORM_t<Type> steps(covariance);
  for (int year = 0; year < years; year++) {
    int now = year * ages, before = now - ages;
    ssb(year) = (exp(vector<Type>(log_n.segment(now, ages))) * spawning_weight.segment(now, ages)).sum();
    mean_f(year) = f.segment(now + 1, 3).sum() / 3;
    recruits(year) = exp(log_n(now));
    if (!year) continue;
    nll += steps(log_f.segment(now, ages) - log_f.segment(before, ages));
    for (int age = 0; age < ages; age++) {
      Type mean = age ? left(before + age - 1) : log_n(before);
      if (age == ages - 1) mean = log(exp(mean) + exp(left(before + age)));
      nll -= dnorm(log_n(now + age), mean, sd(2 + (age > 0)), true);
    }
  }
  for (int row = 0; row < cell.size(); row++) {
    int at = cell(row);
    Type seen = time(row) < 0 ? log(f(at) / z(at) * (1 - exp(-z(at)))) : -time(row) * z(at);
    if (level(row)) seen += levels(level(row) - 1);
    nll -= dnorm(log_value(row), log_n(at) + seen, sd(spread(row)), true);
  }
  ADREPORT(ssb);
  ADREPORT(mean_f);
  ADREPORT(recruits);
  return nll;
}
#undef TMB_OBJECTIVE_PTR
#define TMB_OBJECTIVE_PTR this

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_STRING(kind);
  return kind == "cod" ? cod(this) : counts(this, kind == "field");
}
