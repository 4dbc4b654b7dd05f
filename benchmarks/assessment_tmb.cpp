// An age-structured assessment with random recruitment: the model of _tmb_stock.py, in TMB.
// Fish recruit at age 1, the stock starts unfished, and F is whatever yields the catch.
#include <TMB.hpp>

template <class Type>
vector<Type> logistic(int ages, Type midpoint, Type width) {
  vector<Type> curve(ages);
  for (int a = 0; a < ages; a++) curve(a) = invlogit(log(Type(19)) * (a + 1 - midpoint) / width);
  return curve;
}

// Newton's method on the catch equation, from Pope's approximation. Three steps reach 1e-10 here.
template <class Type>
Type fishing_for(Type landed, const vector<Type>& biomass, const vector<Type>& selected, Type m) {
  Type share = landed / ((biomass * selected).sum() * exp(-m / 2));
  Type f = share * (1 + share / 2);
  for (int step = 0; step < 3; step++) {
    Type taken = 0, slope = 0;
    for (int a = 0; a < biomass.size(); a++) {
      Type z = m + f * selected(a), survival = exp(-z), exposure = (1 - survival) / z;
      taken += biomass(a) * selected(a) * f * exposure;
      slope += biomass(a) * selected(a) * (exposure + f * selected(a) * (survival - exposure) / z);
    }
    f += (landed - taken) / slope;
  }
  return f;
}

// The multinomial's negative log likelihood, less its value at a perfect fit.
template <class Type>
Type misfit(const vector<Type>& counts, const vector<Type>& expected) {
  Type total = 0, size = counts.sum(), all = expected.sum();
  for (int a = 0; a < counts.size(); a++)
    if (counts(a) > 0) total += counts(a) * (log(counts(a) / size) - log(expected(a) / all));
  return total;
}

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_SCALAR(m);
  DATA_SCALAR(steepness);
  DATA_VECTOR(weight);
  DATA_VECTOR(maturity);
  DATA_VECTOR(landed);
  DATA_VECTOR(index);
  DATA_VECTOR(index_sd);
  DATA_MATRIX(fishery_ages);
  DATA_MATRIX(survey_ages);
  PARAMETER(log_r0);
  PARAMETER(sigma);
  PARAMETER_VECTOR(fishery);
  PARAMETER_VECTOR(survey);
  PARAMETER(log_q);
  PARAMETER_VECTOR(deviations);

  int years = landed.size(), ages = weight.size();
  vector<Type> caught_share = logistic(ages, fishery(0), fishery(1));
  vector<Type> seen_share = logistic(ages, survey(0), survey(1));
  vector<Type> numbers(ages), spawning_biomass(years), recruitment(years);
  for (int a = 0; a < ages; a++) numbers(a) = exp(log_r0 - m * a);
  numbers(ages - 1) /= 1 - exp(-m);
  Type unfished = (numbers * weight * maturity).sum(), parents = 1;

  Type nll = -dnorm(deviations, Type(0), sigma, true).sum();
  for (int y = 0; y < years; y++) {
    Type curve = 4 * steepness * parents / (1 - steepness + (5 * steepness - 1) * parents);
    numbers(0) = recruitment(y) = curve * exp(log_r0 + deviations(y) - sigma * sigma / 2);
    spawning_biomass(y) = (numbers * weight * maturity).sum();
    parents = spawning_biomass(y) / unfished;

    Type f = fishing_for(landed(y), vector<Type>(numbers * weight), caught_share, m);
    vector<Type> z = m + f * caught_share, half = exp(-z / Type(2)), survival = half * half;
    vector<Type> caught = numbers * caught_share * (1 - survival) / z;
    vector<Type> seen = numbers * seen_share * half;
    Type score = (log(index(y)) - log_q - log((seen * weight).sum())) / index_sd(y);
    nll += score * score / 2 + log(index_sd(y));
    nll += misfit(vector<Type>(fishery_ages.row(y)), caught);
    nll += misfit(vector<Type>(survey_ages.row(y)), seen);

    numbers *= survival;
    numbers(ages - 1) += numbers(ages - 2);
    for (int a = ages - 2; a > 0; a--) numbers(a) = numbers(a - 1);
  }
  vector<Type> depletion = spawning_biomass / unfished;
  ADREPORT(spawning_biomass);
  ADREPORT(recruitment);
  ADREPORT(depletion);
  return nll;
}
