// A Gaussian response on replicated Matérn fields, with the same priors as ours.
// Q = T (K²C + G) C⁻¹ (K²C + G) T, where log range and log sd are linear in one covariate.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);
  DATA_SPARSE_MATRIX(A);
  DATA_SPARSE_MATRIX(G);
  DATA_VECTOR(mass);
  DATA_VECTOR(stretch);  // of kappa, inside a barrier
  DATA_VECTOR(excess);   // the covariate above its minimum, as a share of its span
  DATA_IVECTOR(year);
  DATA_VECTOR(prior);    // beta's mean and sd, the mean of every sd, and log range's mean and sd
  DATA_INTEGER(dimension);
  DATA_INTEGER(flag);    // 0 asks for the fields' density alone, which TMB::normalize uses
  PARAMETER(log_sigma);
  PARAMETER(log_range);
  PARAMETER(log_sd);
  PARAMETER(log_year_sd);
  PARAMETER_VECTOR(slopes);
  PARAMETER(beta);
  PARAMETER_VECTOR(gamma);
  PARAMETER_MATRIX(x);

  Type nu = 2 - Type(dimension) / 2, unit = dimension == 1 ? 0.5 : 1 / sqrt(4 * M_PI);
  vector<Type> kappa = sqrt(8 * nu) * exp(-log_range - slopes(0) * excess);
  vector<Type> tau = unit * exp(-nu * log(kappa) - log_sd - slopes(1) * excess);
  vector<Type> diagonal = kappa * kappa * stretch * stretch * mass;
  Type nll = -dnorm(beta, prior(0), prior(1), true);
  nll -= dnorm(gamma, Type(0), exp(log_year_sd), true).sum();
  for (int k = 0; k < x.cols(); k++) {
    vector<Type> u = tau * x.col(k).array();
    vector<Type> white = diagonal * u + G * u;
    nll += (white * white / mass).sum() / 2;
  }
  if (flag == 0) return nll;

  vector<Type> eta = beta + A * vector<Type>(x.vec());
  if (gamma.size()) eta += gamma(year);
  nll -= dnorm(y, eta, exp(log_sigma), true).sum();
  nll += (exp(log_sigma) + exp(log_sd) + exp(log_year_sd)) / prior(2);
  nll -= log_sigma + log_sd + log_year_sd + dnorm(slopes, Type(0), Type(2), true).sum();
  return nll - dnorm(log_range, prior(3), prior(4), true);
}
