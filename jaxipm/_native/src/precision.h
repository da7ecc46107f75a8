// The numerical constants of each floating type. `jaxipm/_precision.py` holds the same values, and explains them.
#pragma once

namespace jaxipm::JAXIPM_ISA {

struct Regularisation {
  double primal, equality, inequality, augmentation;
};

struct Precision {
  double eps, exact, resolution, certificate, last_ray, margin, flat, indefinite;
  Regularisation interior, boundary, yielding;
};

// clang-format off
constexpr Precision kFloat64 = {0x1p-52, 1e-13, 1e-6, 1e-8, 1e-6, 1e-4, 1e-7, 1e-10,
                                {1e-13, 1e-14, 1e-11, 1e-4}, {1e-11, 1e-13, 1e-8, 1e2}, {1e-14, 1e-13, 1e-3, 1}};
constexpr Precision kFloat32 = {0x1p-23, 1e-6, 0.1, 3e-5, 3e-4, 1e-2, 1e-3, 2e-5,
                                {1e-7, 1e-7, 1e-5, 1e-1}, {1e-6, 1e-7, 1e-4, 1e1}, {1e-7, 1e-7, 1e-2, 1}};
// clang-format on

template <class T>
constexpr const Precision& kPrecision = sizeof(T) == 8 ? kFloat64 : kFloat32;

}  // namespace jaxipm::JAXIPM_ISA
