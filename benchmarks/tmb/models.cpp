// The lattice and the cod of tests/large.py, for TMB.
#include <TMB.hpp>
using namespace density;

template <class Type> Type lattice(objective_function<Type> *obj) {
#undef TMB_OBJECTIVE_PTR
#define TMB_OBJECTIVE_PTR obj
  DATA_VECTOR(counts);
  PARAMETER(free_phi);
  PARAMETER_ARRAY(x);
  Type phi = 2 * invlogit(free_phi) - 1;
  Type cost = AR1(phi, AR1(phi, AR1(phi, AR1(phi))))(x);
  for (int i = 0; i < counts.size(); i++) cost -= dpois(counts(i), exp(x(i)), true);
  return cost;
}

template <class Type> Type cod(objective_function<Type> *obj) {
  DATA_MATRIX(y);
  DATA_MATRIX(mortality);
  DATA_MATRIX(spawning);
  PARAMETER_VECTOR(log_q);
  PARAMETER_VECTOR(log_sd);  // fishing, numbers (2), catch (3), survey (2)
  PARAMETER(free_correlation);
  PARAMETER(log_a);
  PARAMETER(log_b);
  PARAMETER_MATRIX(x);
  vector<Type> sd = exp(log_sd);
  matrix<Type> together(6, 6);
  together.fill((0.01 + 0.98 * invlogit(free_correlation)) * sd(0) * sd(0));
  together.diagonal().fill(sd(0) * sd(0));
  MVNORM_t<Type> fishing_step(together);
  Type cost = 0;
  vector<Type> expected(7);
  for (int t = 0; t < y.rows(); t++) {
    if (t > 0) {
      cost += fishing_step(vector<Type>((x.row(t) - x.row(t - 1)).tail(6)));
      for (int a = 0; a < 7; a++) cost -= dnorm(x(t, a), expected(a), sd(a ? 2 : 1), true);
    }
    Type biomass = 0;
    for (int a = 0; a < 7; a++) {
      Type numbers = x(t, a), fishing = x(t, 7 + std::min(a, 5));
      Type total = exp(fishing) + mortality(t, a);
      Type caught = numbers + fishing - log(total) + log(1 - exp(-total));
      if (!R_IsNA(asDouble(y(t, a)))) cost -= dnorm(y(t, a), caught, sd(3 + std::min(a, 2)), true);
      if (a < 5 && !R_IsNA(asDouble(y(t, 7 + a))))
        cost -= dnorm(y(t, 7 + a), numbers - total / 8 + log_q(a), sd(a ? 7 : 6), true);
      biomass += exp(numbers) * spawning(t, a);
      if (a < 6) expected(a + 1) = numbers - total;
      else expected(6) = logspace_add(expected(6), numbers - total);
    }
    expected(0) = log_a + log(biomass) - log(1 + exp(log_b) * biomass);
  }
  return cost;
#undef TMB_OBJECTIVE_PTR
#define TMB_OBJECTIVE_PTR this
}

template <class Type> Type objective_function<Type>::operator()() {
  DATA_STRING(name);
  return name == "lattice" ? lattice(this) : cod(this);
}
