// Products of dense matrices, in tiles that fit the registers.
#pragma once

#include "storage.h"

namespace jaxipm::JAXIPM_ISA {

constexpr int kTileRows = 4, kTileColumns = kBytes == 64 ? 5 : 3;
constexpr Index kDepth = 96;  // Rows of a source matrix that are worked through at once, to stay in the cache.

template <int Size, class Body>
JAXIPM_INLINE void with_constant(Index size, Body&& body) {
  if (Size == 1 || size == Size) return body(std::integral_constant<int, Size>{});
  if constexpr (Size > 1) with_constant<Size - 1>(size, body);
}

// Covers [begin, end) with calls of `body(start, size)`, where the size is a compile-time constant.
template <int Most, class Body>
JAXIPM_INLINE void for_tiles(Index begin, Index end, Body&& body) {
  while (begin < end) {
    // The last two tiles share evenly: a thin one would wait on its own sums.
    const Index left = end - begin, size = left <= Most ? left : left < 2 * Most ? (left + 1) / 2 : Most;
    with_constant<Most>(size, [&](auto constant) __attribute__((always_inline)) { body(begin, constant); });
    begin += size;
  }
}

// An entry of a matrix, or its magnitude.
template <bool Magnitudes, class P>
JAXIPM_INLINE P entry(P value) {
  return Magnitudes ? abs(value) : value;
}

// out[begin, end) += M'v, with at most M's first `rows`
template <bool Magnitudes = false, class L>
void add_transposed(const Matrix<L>& M, Index begin, Index end, const typename L::Pack* v, typename L::Pack* out,
                    Index rows = INT64_MAX) {
  JAXIPM_LAYOUT_TYPES(L);
  rows = min(rows, M.rows);
  for (Index top = 0; top < rows; top += kDepth * 2) {
    const Index bottom = min(rows, top + kDepth * 2);
    for_tiles<10>(begin, end, [&](Index j, auto size) {
      constexpr int width = size;
      Pack sums[width];
      JAXIPM_UNROLL
      for (int c = 0; c < width; ++c) sums[c] = out[j + c];
      for (Index i = top; i < bottom; ++i) {
        const Pack* row = M.row(i) + j;
        const Element weight = elements<L>(v)[i];
        JAXIPM_UNROLL
        for (int c = 0; c < width; ++c) sums[c] += weight * entry<Magnitudes>(row[c]);
      }
      JAXIPM_UNROLL
      for (int c = 0; c < width; ++c) out[j + c] = sums[c];
    });
  }
}

// out[r] = M[top + r][begin, end) . v[begin, end)
template <int Rows, bool Magnitudes = false, class L>
JAXIPM_INLINE void dot_rows(const Matrix<L>& M, Index top, Index begin, Index end, const typename L::Pack* v,
                            typename L::Element* out) {
  typename L::Pack sums[Rows] = {};
  const typename L::Pack* row = M.row(top);
  for (Index j = begin; j < end; ++j) {
    JAXIPM_UNROLL
    for (int r = 0; r < Rows; ++r) sums[r] += entry<Magnitudes>(row[r * M.width + j]) * v[j];
  }
  JAXIPM_UNROLL
  for (int r = 0; r < Rows; ++r) out[r] = L::add_up(sums[r]);
}

// out = Mv
template <bool Magnitudes = false, class L>
void multiply(const Matrix<L>& M, const typename L::Pack* v, typename L::Pack* out) {
  if (M.rows > 0) out[packs<L>(M.rows) - 1] = typename L::Pack{};
  for_tiles<8>(0, M.rows,
               [&](Index i, auto rows) { dot_rows<rows, Magnitudes>(M, i, 0, M.width, v, elements<L>(out) + i); });
}

// out[r][c] += sum over k of panel[k][r] * source[k][c]. With `Triangle`, only for c >= r.
template <class L, int Rows, int Columns, bool Triangle>
void add_tile(typename L::Pack* out, Index out_width, const typename L::Element* panel, const typename L::Pack* source,
              Index source_width, Index depth) {
  JAXIPM_LAYOUT_TYPES(L);
  Pack sums[Rows][Columns];
  JAXIPM_UNROLL
  for (int r = 0; r < Rows; ++r) {
    JAXIPM_UNROLL
    for (int c = Triangle ? r : 0; c < Columns; ++c) sums[r][c] = out[r * out_width + c];
  }
  for (Index k = 0; k < depth; ++k, panel += Rows, source += source_width) {
    JAXIPM_UNROLL
    for (int r = 0; r < Rows; ++r) {
      JAXIPM_UNROLL
      for (int c = Triangle ? r : 0; c < Columns; ++c) sums[r][c] += panel[r] * source[c];
    }
  }
  JAXIPM_UNROLL
  for (int r = 0; r < Rows; ++r) {
    JAXIPM_UNROLL
    for (int c = Triangle ? r : 0; c < Columns; ++c) out[r * out_width + c] = sums[r][c];
  }
}

// A range of rows of a symmetric matrix whose upper triangle is stored. Row `top` meets the diagonal at `column`.
struct Band {
  Index top, bottom, column;
};

// Adds `source[first, last)' diag(weights) source[first, last)` to the band, from the diagonal to the source's width.
template <class L>
void add_gram(const Matrix<L>& out, Band band, const Matrix<L>& source, Index first, Index last,
              const typename L::Element* weights) {
  JAXIPM_LAYOUT_TYPES(L);
  Element panel[kDepth * kTileRows];
  for (; first < last; first += kDepth) {
    const Index depth = min(kDepth, last - first);
    for (Index i = band.top; i < band.bottom; i += kTileRows) {
      with_constant<kTileRows>(min<Index>(kTileRows, band.bottom - i), [&](auto rows) {
        constexpr int kRows = rows;
        const Index column = band.column + i - band.top, diagonal = column / L::kElements;
        for (Index k = 0; k < depth; ++k) {
          const Element weight = weights[first + k], *entries = &source.at(first + k, column);
          Element scaled[kRows];
          JAXIPM_UNROLL
          for (int r = 0; r < kRows; ++r) scaled[r] = weight * entries[r];
          JAXIPM_UNROLL
          for (int r = 0; r < kRows; ++r) panel[k * kRows + r] = scaled[r];
        }
        for_tiles<kTileColumns>(diagonal, source.width, [&](Index j, auto columns) {
          const auto tile =
              j == diagonal ? add_tile<L, kRows, columns, L::kElements == 1> : add_tile<L, kRows, columns, false>;
          tile(out.row(i) + j, out.width, panel, source.row(first) + j, source.width, depth);
        });
      });
    }
  }
}

}  // namespace jaxipm::JAXIPM_ISA
