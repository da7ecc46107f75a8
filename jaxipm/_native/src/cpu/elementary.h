// Elementary functions of an `Element`, which is a number or a whole register of them.
#pragma once

#include "cpu/simd.h"

namespace jaxipm::JAXIPM_ISA {

inline double abs(double a) { return std::fabs(a); }
inline double sqrt(double a) { return std::sqrt(a); }
inline double log(double a) { return std::log(a); }
inline double exp(double a) { return std::exp(a); }
inline double expm1(double a) { return std::expm1(a); }
inline double normaliser(double a) { return normaliser(a - Simd<double>::Pack{})[0]; }
inline bool is_finite(double a) { return std::isfinite(a); }
inline bool any(bool a) { return a; }
inline bool any(int a) { return a; }

using Doubles = Simd<double>::Pack;
typedef std::uint64_t Words __attribute__((vector_size(kBytes)));

constexpr double kLog2High = 0x1.62e42fee00000p-1, kLog2Low = 0x1.a39ef35793c76p-33;
constexpr double kRounder = 0x1.8p52;  // Adding this leaves an integer, in the low bits.

// By the series of 2 atanh((m - 1) / (m + 1)), for a mantissa m between the roots of a half and two.
inline Doubles log(Doubles a) {
  const Words exponent = ((Words)a - (Words)splat<Doubles>(M_SQRT1_2) + (Words)splat<Doubles>(1)) >> 52;
  const Doubles m = (Doubles)((Words)a - ((exponent - 1023) << 52));
  const Doubles power = (Doubles)(exponent | (Words)splat<Doubles>(kRounder)) - (kRounder + 1023);
  const Doubles f = (m - 1) / (m + 1), f2 = f * f, f4 = f2 * f2;
  const Doubles odd = 2. / 3 + f4 * (2. / 7 + f4 * (2. / 11 + f4 * (2. / 15 + f4 * (2. / 19))));
  const Doubles even = 2. / 5 + f4 * (2. / 9 + f4 * (2. / 13 + f4 * (2. / 17 + f4 * (2. / 21))));
  const Doubles result = power * kLog2High + (2 * f + (f * f2 * (odd + f2 * even) + power * kLog2Low));
  return a > 0 ? (a < INFINITY ? result : a) : a == 0 ? splat<Doubles>(-INFINITY) : splat<Doubles>(NAN);
}

// Returns p, and sets `scale` to the power of two with exp(a) = scale * (1 + p).
inline Doubles reduced_exp(Doubles a, Doubles& scale) {
  a = min(max(a, splat<Doubles>(-709)), splat<Doubles>(709));
  const Doubles rounded = a * M_LOG2E + kRounder, power = rounded - kRounder;
  const Doubles r = a - power * kLog2High - power * kLog2Low, r2 = r * r;
  const Doubles even =
      1. / 2 + r2 * (1. / 24 + r2 * (1. / 720 + r2 * (1. / 40320 + r2 * (1. / 3628800 + r2 * (1. / 479001600)))));
  const Doubles odd =
      1. / 6 + r2 * (1. / 120 + r2 * (1. / 5040 + r2 * (1. / 362880 + r2 * (1. / 39916800 + r2 * (1. / 6227020800)))));
  scale = (Doubles)(((Words)rounded + 1023) << 52);
  return r + r2 * (even + r * odd);
}

inline Doubles exp(Doubles a) {
  Doubles scale;
  const Doubles p = reduced_exp(a, scale);
  return scale + scale * p;
}

inline Doubles expm1(Doubles a) {
  Doubles scale;
  const Doubles p = reduced_exp(a, scale);
  return (scale - 1) + scale * p;
}

template <class E>
JAXIPM_INLINE E log1p(E a) {
  const E sum = 1 + a;
  return log(sum) + (a - (sum - 1)) / sum;
}

// What the mantissa holds after its first `kExactBits` bits.
inline Doubles past_leading_digits(Doubles a) {
  constexpr int kRest = 52 - kExactBits;
  return a - (Doubles)((Words)a >> kRest << kRest);
}

template <class E>
JAXIPM_INLINE E clip(E value, E low, E high) {
  return min(max(value, low), high);
}

}  // namespace jaxipm::JAXIPM_ISA
