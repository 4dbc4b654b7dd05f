// A delta-gamma index with a spatial field and independent yearly fields in each part, in TMB.
// It is this project's own template, for peer_results.py; it is not sdmTMB.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(caught);
  DATA_IVECTOR(year);  // from 0
  DATA_MATRIX(to_hauls);
  DATA_MATRIX(to_cells);
  DATA_VECTOR(area);
  DATA_SPARSE_MATRIX(c);
  DATA_SPARSE_MATRIX(g);
  DATA_SPARSE_MATRIX(gcg);
  PARAMETER_MATRIX(beta);  // (years, parts)
  PARAMETER_VECTOR(log_range);
  PARAMETER_VECTOR(log_spatial_sd);
  PARAMETER_VECTOR(log_yearly_sd);
  PARAMETER(log_shape);
  PARAMETER_MATRIX(fields);  // a column for each year and then the spatial field, for each part

  int years = beta.rows();
  Type nll = 0;
  matrix<Type> sums(fields.rows(), 2 * years);
  for (int part = 0; part < 2; part++) {
    Type k2 = 8 * exp(-2 * log_range(part));
    Eigen::SparseMatrix<Type> q = (k2 * k2 * c + 2 * k2 * g + gcg) / (4 * M_PI * k2);
    density::GMRF_t<Type> unit(q);
    int first = part * (years + 1);
    for (int t = 0; t <= years; t++) {
      Type log_sd = t < years ? log_yearly_sd(part) : log_spatial_sd(part);
      vector<Type> field = fields.col(first + t);
      nll += unit(field / exp(log_sd)) + field.size() * log_sd;
      if (t < years) sums.col(part * years + t) = fields.col(first + t) + fields.col(first + years);
    }
  }

  matrix<Type> at_hauls = to_hauls * sums, at_cells = to_cells * sums;
  Type shape = exp(log_shape);
  for (int i = 0; i < caught.size(); i++) {
    int t = year(i);
    Type p = invlogit(beta(t, 0) + at_hauls(i, t)), mean = exp(beta(t, 1) + at_hauls(i, years + t));
    nll -= caught(i) > 0 ? log(p) + dgamma(caught(i), shape, mean / shape, true) : log(1 - p);
  }

  vector<Type> index(years);
  index.setZero();
  for (int t = 0; t < years; t++)
    for (int j = 0; j < area.size(); j++)
      index(t) += area(j) * invlogit(beta(t, 0) + at_cells(j, t)) *
                  exp(beta(t, 1) + at_cells(j, years + t));
  ADREPORT(index);
  return nll;
}
