// SIMD registers, by the vector extensions of GCC and Clang, and the two ways in which problems are laid out in them.
#pragma once

#include "layout.h"

namespace jaxipm::JAXIPM_ISA {

#if defined(__AVX512F__)
constexpr int kBytes = 64;
#elif defined(__AVX2__)
constexpr int kBytes = 32;
#else
constexpr int kBytes = 16;
#endif

// In packs: how wide a tile of sums the registers hold, with several rows or with one; and how many dot products.
constexpr int kTileColumns = kBytes == 64 ? 5 : 3, kLongTile = 10, kDots = 8;

template <class T, int Bytes = kBytes>
struct Simd {
  using Bits = std::conditional_t<sizeof(T) == 8, std::int64_t, std::int32_t>;
  typedef T Pack __attribute__((vector_size(Bytes)));
  typedef Bits Mask __attribute__((vector_size(Bytes)));
};

template <class P>
using Entry = std::decay_t<decltype(P{}[0])>;
template <class P>
using MaskOf = typename Simd<Entry<P>, sizeof(P)>::Mask;

template <class P>
JAXIPM_INLINE P splat(double value) {
  return static_cast<Entry<P>>(value) - P{};
}

template <class P>
JAXIPM_INLINE P abs(P a) {
  return (P)((MaskOf<P>)a & ~(MaskOf<P>)splat<P>(-0.0));
}

template <class P>
JAXIPM_INLINE P sqrt(P a) {
  for (unsigned i = 0; i < sizeof(P) / sizeof(a[0]); ++i) {
    a[i] = __builtin_sqrt(a[i]);
  }
  return a;
}

template <class P>
JAXIPM_INLINE MaskOf<P> is_finite(P a) {
  return abs(a) < splat<P>(INFINITY);
}

// The power of two that takes a positive value into [1, 2). Zero is left alone.
template <class P>
JAXIPM_INLINE P normaliser(P value) {
  const P power = (P)((MaskOf<P>)value & (MaskOf<P>)splat<P>(INFINITY)), one = splat<P>(1);
  const P inverse = (P)((MaskOf<P>)one - (MaskOf<P>)power + (MaskOf<P>)one);  // Its exponent, negated.
  return (power > 0) & (inverse > 0) ? inverse : one;
}

// Combines the lanes, halving the register each time.
template <class P, class Operation>
JAXIPM_INLINE Entry<P> fold(P a, Operation operation) {
  if constexpr (sizeof(P) == 2 * sizeof(a[0])) {
    return operation(a[0], a[1]);
  } else {
    typedef Entry<P> Half __attribute__((vector_size(sizeof(P) / 2)));
    union {
      P whole;
      Half half[2];
    } parts = {a};
    return fold<Half>(operation(parts.half[0], parts.half[1]), operation);
  }
}

template <class M>
JAXIPM_INLINE bool any(M mask) {
  return fold(mask, [](auto a, auto b) { return a | b; }) != 0;
}

// The even blocks of `a` and `b` in turn, or the odd ones.
template <int Block, bool Odd, class P, int... I>
JAXIPM_INLINE P interleave(P a, P b, std::integer_sequence<int, I...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, (I & ~Block) + Odd * Block + (I & Block ? sizeof...(I) : 0)...);
#else
  return __builtin_shuffle(a, b, MaskOf<P>{(I & ~Block) + Odd * Block + (I & Block ? sizeof...(I) : 0)...});
#endif
}

// Transposes a square of lanes, by exchanging ever larger blocks. Each exchange is a single instruction.
template <int Block = 1, class P, int Size>
JAXIPM_INLINE void transpose(P (&square)[Size]) {
  JAXIPM_UNROLL
  for (int i = 0; i < Size; ++i) {
    if (i & Block) continue;
    const P a = square[i], b = square[i + Block];
    square[i] = interleave<Block, false>(a, b, std::make_integer_sequence<int, Size>{});
    square[i + Block] = interleave<Block, true>(a, b, std::make_integer_sequence<int, Size>{});
  }
  if constexpr (2 * Block < Size) transpose<2 * Block>(square);
}

// The sum of each pack's lanes, in the lane of its own number. The packs are overwritten.
template <int Block = 1, class P, int Size>
JAXIPM_INLINE P add_each(P (&packs)[Size]) {
  constexpr auto lanes = std::make_integer_sequence<int, Size>{};
  JAXIPM_UNROLL
  for (int i = 0; i < Size; i += 2 * Block) {
    const P a = packs[i], b = packs[i + Block];
    packs[i] = interleave<Block, false>(a, b, lanes) + interleave<Block, true>(a, b, lanes);
  }
  if constexpr (2 * Block < Size) return add_each<2 * Block>(packs);
  return packs[0];
}

// The lanes of a register move together, so they need no barrier.
struct Meeting {
  JAXIPM_INLINE Meeting() {}
};

struct Register {
  static constexpr bool kSparse = false, kWarp = false;
  using T = double;
  using Pack = Simd<T>::Pack;
  using Packs = Pack*;
  using ConstPacks = const Pack*;
  using Mask = Simd<T>::Mask;
  using Count = Mask;
  static JAXIPM_INLINE T of_problem(Pack scalar, Index problem) { return scalar[problem]; }
  template <class Body>
  static JAXIPM_INLINE void for_each(Index begin, Index end, Body body) {
    for (Index i = begin; i < end; ++i) body(i);
  }
};

// Each lane is a problem. Nothing crosses lanes, so small problems waste none.
struct Across : Register {
  using Element = Pack;
  static constexpr Index kProblems = kBytes / sizeof(T), kElements = 1;
  static JAXIPM_INLINE Element add_up(Pack a) { return a; }
  static JAXIPM_INLINE Element element(Pack scalar) { return scalar; }
  static JAXIPM_INLINE Pack sum(Pack a) { return a; }
  static JAXIPM_INLINE Pack greatest(Pack a) { return a; }
};

// The lanes are neighbouring entries of one problem, whose vectors are padded with zeros. It needs far less cache.
struct Along : Register {
  using Element = T;
  static constexpr Index kProblems = 1, kElements = kBytes / sizeof(T);
  static JAXIPM_INLINE Element add_up(Pack a) {
    return fold(a, [](auto u, auto v) { return u + v; });
  }
  static JAXIPM_INLINE Element element(Pack scalar) { return scalar[0]; }
  static JAXIPM_INLINE Pack sum(Pack a) { return add_up(a) - Pack{}; }
  static JAXIPM_INLINE Pack greatest(Pack a) {
    return fold(a, [](auto u, auto v) { return max(u, v); }) - Pack{};
  }
};

// The same lanes, with sparse matrices.
template <class Lanes>
struct Sparse : Lanes {
  static constexpr bool kSparse = true;
};

template <class L>
JAXIPM_INLINE typename L::Element* elements(typename L::Pack* v) {
  return reinterpret_cast<typename L::Element*>(v);
}
template <class L>
JAXIPM_INLINE const typename L::Element* elements(const typename L::Pack* v) {
  return reinterpret_cast<const typename L::Element*>(v);
}

}  // namespace jaxipm::JAXIPM_ISA
