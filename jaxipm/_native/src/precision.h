// The numerical constants of float64. `jaxipm/_problem/precision.py` holds the same values, and explains them.
#pragma once

namespace jaxipm::JAXIPM_ISA {

struct Regularisation {
  double primal, equality, inequality, augmentation;
};

struct Precision {
  double eps, tol, exact, resolution, certificate, last_ray, margin, flat, indefinite, dependent, dearest;
  Regularisation interior, boundary, mild;
};

// clang-format off
constexpr Precision kPrecision = {0x1p-52, 1e-8, 1e-13, 1e-6, 1e-8, 1e-6, 1e-4, 1e-7, 1e-10, 1e-10, 1e20,
                                  {1e-13, 1e-14, 1e-11, 1e-4}, {1e-11, 1e-13, 1e-8, 1e2}, {1e-14, 1e-13, 1e-3, 1}};
// clang-format on

constexpr double kEps = kPrecision.eps;

}  // namespace jaxipm::JAXIPM_ISA
