// The layout of a GPU: `Along`, with the 32 threads of a warp for its lanes. Each holds its own entry of a `Pack`.
#pragma once

#include "gpu/primitives.h"
#include "layout.h"

namespace jaxipm::warp {

constexpr int kTileColumns = 1, kLongTile = 2, kDots = 1;  // As in `cpu/simd.h`. Each size is more code to compile.

// Not a `bool`, whose `~` is always true.
struct Truth {
  explicit operator bool() const { return value; }
  Truth operator~() const { return {!value}; }
  Truth operator&(Truth other) const { return {bool(value & other.value)}; }
  Truth operator|(Truth other) const { return {bool(value | other.value)}; }
  Truth& operator&=(Truth other) { return *this = *this & other; }
  Truth& operator|=(Truth other) { return *this = *this | other; }
  bool value;
};

// A number whose comparisons give a `Truth`.
template <class T>
struct Lane {
  Lane() = default;
  constexpr Lane(T value) : value(value) {}
  Lane operator-() const { return -value; }
#define JAXIPM_ARITHMETIC(op)                                            \
  friend Lane operator op(Lane a, Lane b) { return a.value op b.value; } \
  Lane& operator op## = (Lane other) { return *this = *this op other; }
  JAXIPM_ARITHMETIC(+)
  JAXIPM_ARITHMETIC(-)
  JAXIPM_ARITHMETIC(*) JAXIPM_ARITHMETIC(/)
#define JAXIPM_COMPARISON(op) \
  friend Truth operator op(Lane a, Lane b) { return {a.value op b.value}; }
      JAXIPM_COMPARISON(==) JAXIPM_COMPARISON(!=) JAXIPM_COMPARISON(<) JAXIPM_COMPARISON(<=) JAXIPM_COMPARISON(>)
          JAXIPM_COMPARISON(>=) T value;
};

using Real = Lane<double>;

// Point at whole packs, and give this lane's entry of each. So a warp reads neighbouring words.
struct Readable {
  Readable(decltype(nullptr) = nullptr) : first(nullptr) {}
  explicit Readable(double* first) : first(first) {}
  explicit operator bool() const { return first; }
  const Real& operator[](Index i) const { return reinterpret_cast<Real*>(first)[i * kLanes + lane()]; }
  Readable operator+(Index i) const { return Readable(first + i * kLanes); }
  double* first;
};

struct Writable : Readable {
  explicit Writable(double* first) : Readable(first) {}
  Real& operator[](Index i) const { return reinterpret_cast<Real*>(first)[i * kLanes + lane()]; }
  Writable operator+(Index i) const { return Writable(first + i * kLanes); }
};

template <class L>
double* elements(Writable v) {
  return v.first;
}
template <class L>
const double* elements(Readable v) {
  return v.first;
}

template <class P>
P splat(double value) {
  return value;
}

template <class To, class From>
To same_bits(From from) {
  To to;
  std::memcpy(&to, &from, sizeof(to));
  return to;
}

inline double abs(double a) { return ::fabs(a); }
inline double sqrt(double a) { return ::sqrt(a); }
inline Real abs(Real a) { return ::fabs(a.value); }
inline Real sqrt(Real a) { return ::sqrt(a.value); }
inline Real log(Real a) { return ::log(a.value); }
inline Real exp(Real a) { return ::exp(a.value); }
inline Truth is_finite(Real a) { return abs(a) < INFINITY; }
inline bool any(Truth a) { return barrier(), vote(a.value); }

// The power of two that takes a positive value into [1, 2). Zero is left alone.
inline double normaliser(double value) {
  const std::int64_t one = std::int64_t{1023} << 52, power = same_bits<std::int64_t>(value) & std::int64_t{2047} << 52;
  const double inverse = same_bits<double>(one - power + one);
  return power > 0 && inverse > 0 ? inverse : 1;
}
inline Real normaliser(Real value) { return normaliser(value.value); }

// What the mantissa holds after its first `kExactBits` bits.
inline Real past_leading_digits(Real a) {
  constexpr int kRest = 52 - kExactBits;
  return a - same_bits<double>(same_bits<std::uint64_t>(a.value) >> kRest << kRest);
}

struct Meeting {
  explicit Meeting(Site site = JAXIPM_HERE) : site(site) { barrier(site); }
  Meeting(const Meeting&) = delete;
  ~Meeting() { barrier(site); }
  const Site site;
};

struct Warp {
  static constexpr bool kSparse = false, kWarp = true;
  using T = double;
  using Pack = Real;
  using Packs = Writable;
  using ConstPacks = Readable;
  using Element = double;
  using Mask = Truth;
  using Count = Lane<std::int32_t>;
  static constexpr Index kProblems = 1, kElements = kLanes;

  static Element element(Pack scalar) { return scalar.value; }
  static T of_problem(Pack scalar, Index) { return scalar.value; }
  static Element add_up(Pack a) { return sum(a).value; }

  // Every lane must get the same bits, or they would branch apart. Sums commute, but with a NaN `max` does not.
  JAXIPM_CALLED static Pack sum(Pack a) {
    barrier();
    for (int step = kLanes / 2; step > 0; step /= 2) a += shuffle(a.value, lane() ^ step);
    return a;
  }
  JAXIPM_CALLED static Pack greatest(Pack a) {
    barrier();
    for (int step = kLanes / 2; step > 0; step /= 2) a = max<Pack>(a, shuffle(a.value, lane() ^ step));
    return shuffle(a.value, 0);
  }

  // No call of `body` may touch what another writes, or wait for the other lanes.
  template <class Body>
  static void for_each(Index begin, Index end, Body body, Site site = JAXIPM_HERE) {
    if (begin >= end) return;
    const Meeting meeting(site);
    for (int i = begin + lane(); i < end; i += kLanes) body(i);
  }
};

}  // namespace jaxipm::warp
