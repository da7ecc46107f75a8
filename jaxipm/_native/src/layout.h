// The solver is written once, for a layout `L` that says what the lanes of a register, or of a GPU's warp, are.
//
//   Pack      a number in each lane. A per-problem scalar is a `Pack`, and a vector is an array of them.
//   Packs     a pointer to such an array, and `ConstPacks` one that only reads.
//   Element   an entry of a vector. `elements<L>(v)` gives them.
//   Mask      a truth in each lane, and `Count` an integer.
//
// A warp's lanes are threads, and each touches only its own part of a `Pack`. Any may touch an `Element`, so those are
// used only inside `L::for_each`, which shares a loop among the lanes, or during a `Meeting`, in which all do the same.
// Both begin and end with a barrier.
#pragma once

#include "job.h"
#include "thresholds.h"

#define JAXIPM_INLINE inline __attribute__((always_inline))
#ifdef __CUDACC_RTC__
// Sizes are constants here, so NVRTC would unroll most loops, and take half a minute over a thousand rows. It has no
// option against that. So every loop is told how far to unroll, and `JAXIPM_UNROLL` shadows that number.
constexpr int kUnroll = 1;
#define for(...) _Pragma("unroll kUnroll") for (__VA_ARGS__)
#define JAXIPM_UNROLL if constexpr (constexpr int kUnroll = 16; true)
#else
#define JAXIPM_UNROLL _Pragma("GCC unroll 16")
#endif
// A GPU's compiler would inline everything else, which for these would take it minutes.
#ifdef JAXIPM_WARP
#define JAXIPM_CALLED __attribute__((noinline))
#else
#define JAXIPM_CALLED
#endif

namespace jaxipm::JAXIPM_ISA {

// If `b` is NaN, these return `a`: a running maximum skips NaN, which is then found by a sum.
template <class P>
JAXIPM_INLINE constexpr P max(P a, P b) {
  return b > a ? b : a;
}
template <class P>
JAXIPM_INLINE constexpr P min(P a, P b) {
  return b < a ? b : a;
}

// `value`, with zero wherever it is within what is allowed.
template <class P>
JAXIPM_INLINE P beyond(P value, P allowed) {
  return max(value, -value) <= allowed ? P{} : value;
}

template <class L>
constexpr Index packs(Index elements) {
  return (elements + L::kElements - 1) / L::kElements;
}

// How often a problem needs an `OnDemand` part of the solver.
enum Demand { kNever, kRarely, kUsually };

#define JAXIPM_LAYOUT_TYPES(L)                                \
  using T [[maybe_unused]] = typename L::T;                   \
  using Pack [[maybe_unused]] = typename L::Pack;             \
  using Packs [[maybe_unused]] = typename L::Packs;           \
  using ConstPacks [[maybe_unused]] = typename L::ConstPacks; \
  using Element [[maybe_unused]] = typename L::Element;       \
  using Mask [[maybe_unused]] = typename L::Mask;             \
  using Count [[maybe_unused]] = typename L::Count

}  // namespace jaxipm::JAXIPM_ISA
